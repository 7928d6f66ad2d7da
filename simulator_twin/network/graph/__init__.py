"""The network as a graph: what is joined to what, how far apart, and where it is drawn."""
