"""Routes by which people and programs order something, or answer an order."""
