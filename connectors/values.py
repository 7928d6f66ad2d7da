"""Fits a number to be written to the type that the field declares for it."""

from __future__ import annotations

import math

INTEGERS = {
    f"{prefix}Int{bits}": (bits, prefix == "") for prefix in ("", "U") for bits in (8, 16, 32, 64)
} | {"SByte": (8, True), "Byte": (8, False)}
"""Bits and whether signed, by the names of OPC UA and Sparkplug."""
NUMERIC = frozenset({*INTEGERS, "Float", "Double", "Boolean"})

_LARGEST_FLOAT = 3.4028234e38


def fit(value: float, kind: str) -> float | int | bool:
    """Raises ValueError where the type would change the value."""
    if kind not in NUMERIC:
        raise ValueError(f"a {kind} cannot take a number")
    if math.isfinite(value):
        if kind == "Double" or (kind == "Float" and abs(value) <= _LARGEST_FLOAT):
            return float(value)
        if kind == "Boolean" and value in (0, 1):
            return bool(value)
        if kind in INTEGERS:
            bits, signed = INTEGERS[kind]
            least, whole = -(2 ** (bits - 1)) * signed, round(value)
            # Rounding 85.3 % is the type's resolution; rounding a speed of 0.85 is a wrong scale.
            if 0 <= whole - least < 2**bits and abs(whole - value) <= 0.02 * abs(value) + 1e-9:
                return whole
    raise ValueError(f"the type {kind} cannot take {value:g}; check the tag's unit and scale")
