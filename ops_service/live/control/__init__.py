"""What lies between a plan and a PLC. docs/control-core.md states what it guarantees."""
