"""Keeps the model in step with the readings, and judges the sensors."""
