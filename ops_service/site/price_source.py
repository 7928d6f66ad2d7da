"""The file or the URL at which a site's prices are published, and one reading of it."""

from __future__ import annotations

import base64
import re
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote, urlsplit

from connectors.credentials import Tls, conceal
from connectors.files.cells import Unfilled
from connectors.files.text import FileError, content_of, in_file, read_data
from connectors.files.times import parse_zone
from ops_service.planning.costs.price_series import PriceSeries, moment_at, overlay
from ops_service.site.checks.addresses import DATE_FIELD, price_url_fault
from ops_service.site.errors import SiteError
from ops_service.site.price_file import read_prices
from ops_service.site.schema.tariff import TariffKeys
from ops_service.site.secrets import read_secret
from ops_service.site.site import Site, beside

if TYPE_CHECKING:  # httpx is slow to import, and most sites have no URL
    from connectors.price_feed.download import Download

DAY = timedelta(days=1)
SHORTEST_TOKEN = 8
"""Shorter parts of an address are taken for ordinary words, and are not concealed."""


class Published(NamedTuple):
    series: PriceSeries
    ends_mid_line: bool | None
    """None for a workbook, which cannot be read at all if it is cut short."""


@dataclass(frozen=True)
class PriceFile:
    path: Path
    keys: TariffKeys
    zone: tzinfo

    def version(self) -> tuple[int, ...]:
        with in_file(self.path):
            now = self.path.stat()
        return now.st_mtime_ns, now.st_ctime_ns, now.st_size, now.st_ino

    def read(self, version: tuple[int, ...]) -> Published | None:
        """None if the file is no longer that version. Raises FileError."""
        with in_file(self.path):
            data = read_data(self.path)
        if self.version() != version:
            return None
        with in_file(self.path):
            return _published(data, self.keys, self.zone)


@dataclass(frozen=True)
class PriceUrl:
    download: Download
    secrets: tuple[str, ...] = field(repr=False)
    keys: TariffKeys
    zone: tzinfo

    def days(self, moment: datetime) -> list[date]:
        """Those to ask for: where the address holds a date, that day and the next."""
        today = moment.astimezone(parse_zone(self.keys.timezone or "") or self.zone).date()
        return [today, today + DAY] if DATE_FIELD.search(self.download.url) else [today]

    def read(self, day: date, may_be_absent: bool) -> Published | None:
        """Blocks. Raises FileError."""
        from connectors.price_feed.download import NotFetched, NotPublished, fetch

        url = DATE_FIELD.sub(lambda found: day.strftime(found[1] or "%Y-%m-%d"), self.download.url)
        try:
            return _published(fetch(replace(self.download, url=url)), self.keys, self.zone)
        except (NotFetched, FileError) as error:
            if may_be_absent and isinstance(error, NotPublished | Unfilled):
                return None
            text = str(error)
            for secret in self.secrets:  # an answer may quote the request
                text = conceal(text, secret)
            when = f", for {day}" * (url != self.download.url)
            raise FileError(f"tariff.url{when}: {text[:500]}") from None


def _published(data: bytes, keys: TariffKeys, zone: tzinfo) -> Published:
    content = content_of(data)
    if isinstance(content, str) and re.match(r'\s*(<[!?a-zA-Z]|\[?\s*\{\s*")', content):
        raise FileError("it holds a web page, XML or JSON, and not CSV or a workbook")
    series = PriceSeries.of(read_prices(content, keys, zone))
    return Published(series, not content.endswith("\n") if isinstance(content, str) else None)


def price_source(site: Site) -> PriceFile | PriceUrl | None:
    """Raises SiteError for a secret or an authority that is missing or of no use."""
    keys = site.keys.tariff
    if keys.file:
        return PriceFile(beside(site.path, keys.file), keys, site.zone)
    return _price_url(site) if keys.has_url else None


def _price_url(site: Site) -> PriceUrl:
    keys, headers = site.keys.tariff, {}
    url = keys.url or read_secret(site, "tariff", keys, "url") or ""
    if fault := price_url_fault(url, keys):
        raise SiteError(f"{site.path}: tariff.url_{'env' if keys.url_env else 'file'}: {fault}")
    parts = urlsplit(url)
    words = re.split(r"[/&=]", f"{parts.query}/{'' if keys.url else parts.path}")
    secrets = [
        each for word in words if len(word) >= SHORTEST_TOKEN for each in (word, unquote(word))
    ]
    if (secret := read_secret(site, "tariff", keys, "secret")) is not None:
        if keys.username:
            login = base64.b64encode(f"{keys.username}:{secret}".encode()).decode()
            headers["Authorization"] = f"Basic {login}"
        elif not re.fullmatch(r"[!-~]+( [!-~]+)*", secret):
            raise SiteError(
                f"{site.path}: tariff: the token is empty or holds a character beyond ASCII; "
                "give the token alone, or add username if it is a password"
            )
        elif keys.secret_header:
            headers[keys.secret_header] = secret
        else:
            headers["Authorization"] = f"Bearer {secret}"
        secrets = [*headers.values(), secret, *secrets]
    tls = Tls(beside(site.path, keys.ca_file) if keys.ca_file else None)
    if tls.ca_file:
        try:
            tls.context()
        except FileError as error:
            raise SiteError(f"{site.path}: tariff.ca_file: {error}") from None
    from connectors.price_feed.download import Download

    download = Download(url, headers, keys.timeout_seconds, tls)
    return PriceUrl(download, tuple(secrets), keys, site.zone)


def with_fetched_prices(site: Site, day: datetime | None = None) -> Site:
    """For planning without the service: asks the URL once, if the site has one. Blocks."""
    if not site.keys.tariff.has_url:
        return site
    source, series = _price_url(site), PriceSeries.of(())
    for k, each in enumerate(source.days(site.in_utc(day) if day else datetime.now(UTC))):
        try:
            found = source.read(each, may_be_absent=k > 0)
        except FileError as error:
            raise SiteError(f"{site.path}: {error}") from None
        series = overlay(series, found.series) if found else series
    return replace(site, price_series=tuple(series))


def try_price_url(site: Site) -> tuple[bool, str]:
    """Whether it gives prices that reach past the present, and their span or the problem."""
    try:
        series = PriceSeries.of(with_fetched_prices(site).price_series)
    except SiteError as error:
        return False, str(error).removeprefix(f"{site.path}: ")
    is_current = moment_at(series.ends_us[-1]) > datetime.now(UTC)
    return is_current, series.summary() + "; all are in the past" * (not is_current)
