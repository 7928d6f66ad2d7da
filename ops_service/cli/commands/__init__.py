"""A module for each command, or for a pair that belong together."""
