"""How safely and cheaply the service runs a simulated plant."""
