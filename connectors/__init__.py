"""The outside world: tags over OPC UA and MQTT, InfluxDB, and files. No hydraulics."""
