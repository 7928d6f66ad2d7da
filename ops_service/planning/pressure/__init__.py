"""Valve settings, for pressure reliability or leakage."""
