"""How the running service stands up to load and faults."""
