"""Fetching published electricity prices over HTTP."""
