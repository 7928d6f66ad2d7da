"""Other processes, for work that would hold up the control loop."""
