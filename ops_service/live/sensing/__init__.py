"""What the field reports, and the picture of the network that follows from it."""
