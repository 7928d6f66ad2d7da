"""How well the twin estimates, forecasts and detects."""
