"""Forecasts how much water consumers will draw."""
