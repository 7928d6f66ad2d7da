"""All that the HTTP API may ask of the running service.

Routes see only `ServiceInterface`, so the rooms of the service can change without them.
"""
