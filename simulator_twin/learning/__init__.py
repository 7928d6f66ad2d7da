"""Learns from the readings where the model is wrong."""
