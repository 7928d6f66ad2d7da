"""What running the network cost, against what its own rules would have cost."""
