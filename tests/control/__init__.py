"""Examples of what the control core must do, checked at the PLC and through the HTTP API."""
