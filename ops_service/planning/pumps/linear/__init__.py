"""The steps of the pump search that solve a linear programme."""
