"""Hydrants, valves and pumps against a contamination."""
