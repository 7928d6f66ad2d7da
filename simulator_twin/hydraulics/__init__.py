"""Simulates flows and pressures through time, with EPANET."""
