"""Finds and locates leaks from the pressures."""
