"""The edits that make a network file run a plan in plain EPANET."""
