"""Pump scheduling for the least cost."""
