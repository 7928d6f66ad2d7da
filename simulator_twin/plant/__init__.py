"""A simulated network with PLCs, to rehearse and test against."""
