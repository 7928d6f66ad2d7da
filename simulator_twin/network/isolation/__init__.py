"""Isolation valves: where they lie on the network, and what they can shut off."""
