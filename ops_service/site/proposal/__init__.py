"""Writes a first site file for a network, for `waterops init`."""
