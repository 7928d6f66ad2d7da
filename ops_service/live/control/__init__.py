"""What lies between a plan and a PLC.

docs/explanation/control-core.md states what it guarantees.
"""
