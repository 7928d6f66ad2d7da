"""Tells a JSON body with far too many parts from one that is only long, without parsing it.

A few megabytes can hold a million lists or unknown keys, which take seconds to parse and refuse.
"""

from __future__ import annotations

import json

MOST_STRINGS, MOST_ESCAPES, MOST_OTHER_CHARACTERS = 4000, 100_000, 32_000
"""The largest order, an incident with 100 findings, has about 800, 45,000 and 5,000 at most."""
_SPACES = b" \t\r\n"


def has_too_many_parts(body: bytes) -> bool:
    if not (encoding := json.detect_encoding(body)).startswith("utf-8"):
        try:
            body = body.decode(encoding, "surrogatepass").encode(errors="surrogatepass")
        except UnicodeError:
            return False  # the parser refuses it as quickly
    if body.count(b"\\") > MOST_ESCAPES:
        return True
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    pieces = unescaped.split(b'"', 2 * MOST_STRINGS + 1)
    return (
        len(pieces) > 2 * MOST_STRINGS + 1
        or len(b"".join(pieces[::2]).translate(None, _SPACES)) > MOST_OTHER_CHARACTERS
    )
