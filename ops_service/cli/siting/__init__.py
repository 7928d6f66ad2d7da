"""The commands that say where to install equipment."""
