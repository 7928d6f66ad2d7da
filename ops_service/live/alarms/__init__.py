"""Alarms, after ISA-18.2: what is abnormal, and what people have done about it."""
