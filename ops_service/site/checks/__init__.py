"""Finds the mistakes for which a site file is refused."""
