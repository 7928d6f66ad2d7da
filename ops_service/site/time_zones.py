"""Time zones by name."""

from __future__ import annotations

from datetime import tzinfo
from zoneinfo import ZoneInfo, available_timezones

from ops_service.site.errors import SiteError, suggest


def find_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggest(name, available_timezones()) or "; use a name such as Europe/Rome"
        raise SiteError(f"there is no time zone {name!r}{hint}") from None
