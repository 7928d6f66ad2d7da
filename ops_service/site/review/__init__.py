"""Finds what a valid site file may still have wrong, for `waterops check`."""
