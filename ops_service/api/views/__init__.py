"""The larger answers and uploads, which are worked out off the control loop."""
