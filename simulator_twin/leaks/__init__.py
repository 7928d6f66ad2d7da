"""Finds, locates and follows leaks."""
