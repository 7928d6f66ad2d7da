"""What a network file describes, and what follows from how its links join."""
