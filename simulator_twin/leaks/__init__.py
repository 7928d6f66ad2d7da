"""Finds water that is being lost."""
