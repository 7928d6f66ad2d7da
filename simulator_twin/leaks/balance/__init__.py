"""Finds leaks from the water that each metered district takes."""
