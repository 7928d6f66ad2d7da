"""Forecasts how much water consumers will draw, and notices when a zone draws much more."""
