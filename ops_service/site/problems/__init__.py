"""Turns a site into the problems that the planners solve."""
