"""MQTT: the client for the field, and the device and broker for the simulated plant."""
