"""OPC UA: the client for the field, and a server for the simulated plant."""
