"""Deterministic simulation of the whole service, after FoundationDB and TigerBeetle.

A seed draws a history of orders, faults, restarts and clock steps. The real service lives through
it on a simulated clock, and after every tick the invariants are judged by what the PLCs hold and by
what the API shows.
"""
