"""Runs schedules on the unaltered model, and says how each stands against the limits."""
