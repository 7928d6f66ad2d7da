"""The planning cycle: freeze the present state, and have the workers plan from it."""
