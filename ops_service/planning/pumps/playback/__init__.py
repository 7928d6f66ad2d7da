"""Mends a schedule by playing it forward and switching pumps, as a PLC would."""
