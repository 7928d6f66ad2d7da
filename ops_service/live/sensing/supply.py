"""The water available, and the account of who has had it. Both outlive a restart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, time

import numpy as np

from ops_service.live.clock import Clock
from ops_service.live.records.journal import Journal
from ops_service.live.refusals import OrderConflict
from ops_service.live.sensing.telemetry import Telemetry
from ops_service.planning.rotation.problem import Allowance, ZonePast
from ops_service.planning.value import Value
from ops_service.site.schema.valves import Rotation
from ops_service.site.site import Site
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.network.elements import DAY_S, HOUR_S

# Both were chosen by judgement.
MEMORY_S = 7 * DAY_S
"""What a zone has had fades from the account of fairness by a factor of e over this time."""
TAG_DEADBAND = 0.02
"""A smaller relative change of the `water_available` tag is ignored."""


class Availability(Value):
    """One of the two amounts. A share of 1 is no shortage."""

    share: float | None = 1.0
    m3_per_day: float | None = None
    by: str = "the site file"
    since: datetime | None = None

    @property
    def is_short(self) -> bool:
        return self.share != 1

    def __str__(self) -> str:
        return (
            f"{self.m3_per_day:,.0f} m3 a day"
            if self.share is None
            else f"{self.share:.0%} of demand"
        )


class Account(Value):
    """Of one calendar day, by the twin's estimates."""

    day: date | None = None
    seen_s: float = 0.0
    delivered_m3: float = 0.0
    leaked_m3: float = 0.0
    allowed_m3: float = 0.0
    """While a share was in force, that share of the demand; at other times, what was delivered."""
    at: datetime | None = None
    zones: dict[str, ZonePast] = {}


class Supply:
    def __init__(self, site: Site, clock: Clock, journal: Journal, telemetry: Telemetry) -> None:
        self._site, self._clock, self._journal, self._telemetry = site, clock, journal, telemetry
        keys, store = site.keys.rotation or Rotation(), journal.store
        self._configured = [keys.available_share, keys.available_m3_per_day]
        share = 1.0 if self._configured == [None, None] else keys.available_share
        self.availability = Availability(share=share, m3_per_day=keys.available_m3_per_day)
        # What was set stands after a restart, unless the site file has changed its own since.
        if (saved := store.setting("availability")) and saved["site"] == self._configured:
            self.availability = Availability.model_validate(saved)
        self.account = Account.model_validate(store.setting("account") or {})
        self._can_rotate = any(zone.inlets for zone in site.model.supply_zones.values())
        self._tag_value: float | None = store.setting("water_available")

    def set(self, share: float | None, m3_per_day: float | None, by: str, why: str = "") -> None:
        if not self._can_rotate:
            raise OrderConflict(
                "the site has no rotation zones with inlets, so it cannot share out water"
            )
        new = Availability(share=share, m3_per_day=m3_per_day, by=by, since=self._clock())
        store, account = self._journal.store, self.account
        if (
            new.is_short and not self.availability.is_short
        ):  # fairness counts from the shortage's start
            fresh = {
                name: replace(past, delivered_m3=0, wanted_m3=0, on_s=0)
                for name, past in account.zones.items()
            }
            account = account.model_copy(
                update={"zones": fresh, "allowed_m3": account.delivered_m3}
            )
        with store.transaction():
            store.put_setting(
                "availability", {**new.model_dump(mode="json"), "site": self._configured}
            )
            store.put_setting("account", account.model_dump(mode="json"))
            self._journal.audit(
                by, "supply", str(new), f"was {self.availability}: {why}".rstrip(": ")
            )
        self.availability, self.account = new, account

    def follow_tag(self) -> bool:
        """A change of the tag counts like an order. Returns whether there was one."""
        tag = self._site.wiring.tag_for("water_available", None)
        value = self._telemetry.value(tag.name) if tag else None
        if tag is None or value is None or value < 0:
            return False
        if not self._can_rotate:
            return False
        if self._tag_value is not None and math.isclose(
            value, self._tag_value, rel_tol=TAG_DEADBAND
        ):
            return False
        self._journal.store.put_setting("water_available", value)
        is_share = tag.keys.unit == "%"
        self.set(
            min(value, 1.0) if is_share else None, None if is_share else value, f"tag {tag.name}"
        )
        self._tag_value = value
        return True

    def note(self, estimate: Estimate) -> None:
        """Adds the time since the last estimate to the account, at this estimate's flows.

        A gap of over an hour adds no water; `allowances` treats it as unseen.
        """
        site, old = self._site, self.account
        zones, moved_at = site.model.supply_zones, self._telemetry.links.moved_at
        elapsed_s = max((estimate.at - old.at).total_seconds(), 0) if old.at else 0.0
        seconds = elapsed_s if elapsed_s <= HOUR_S else 0.0
        had, wanted, on = (
            np.bincount(site.model.supply_zone_of, each, len(zones) + 1)
            for each in (estimate.delivered_lps, estimate.wanted_lps, estimate.supplied)
        )
        had, wanted = had * seconds / 1000, wanted * seconds / 1000
        share = self.availability.share
        sums = {
            "seen_s": old.seen_s + seconds,
            "delivered_m3": old.delivered_m3 + had.sum(),
            "leaked_m3": old.leaked_m3 + estimate.leakage_lps * seconds / 1000,
            "allowed_m3": old.allowed_m3
            + (had.sum() if share in (None, 1) else share * wanted.sum()),
        }
        today, kept, pasts = (
            estimate.at.astimezone(site.zone).date(),
            math.exp(-seconds / MEMORY_S),
            {},
        )
        for k, (name, zone) in enumerate(zones.items()):
            if not zone.inlets:
                continue
            past, is_on = old.zones.get(name, ZonePast()), bool(on[k])
            lasted_s = past.unchanged_for_s + elapsed_s
            if is_on != past.is_on:
                moves = [moved_at.get(inlet, estimate.at) for inlet in zone.inlets]
                lasted_s = min(max((estimate.at - max(moves)).total_seconds(), 0), elapsed_s)
            pasts[name] = ZonePast(
                is_on,
                lasted_s,
                past.operations_today * (today == old.day) + (is_on != past.is_on),
                float(kept * past.delivered_m3 + had[k]),
                float(kept * past.wanted_m3 + wanted[k]),
                kept * past.on_s + seconds * is_on,
            )
        self.account = Account(
            day=today, at=estimate.at, zones=pasts, **(sums if today == old.day else {})
        )
        with self._journal.store.transaction():
            self._journal.store.put_setting("account", self.account.model_dump(mode="json"))

    def allowances(self, start: datetime, day_shares: Sequence[float]) -> tuple[Allowance, ...]:
        """For each calendar day of a plan. `day_shares` says how much of each is in the plan."""
        share, volume, account = self.availability.share, self.availability.m3_per_day, self.account
        if share is not None:
            today = Allowance(
                share, account.allowed_m3 - account.delivered_m3, account.delivered_m3
            )
            return (today, *[Allowance(share)] * (len(day_shares) - 1))
        assert volume is not None
        # Time in which nothing was seen is taken to have used its share of the day's volume.
        midnight = datetime.combine(start.astimezone(self._site.zone), time(), self._site.zone)
        gone_s = start.timestamp() - midnight.timestamp()
        unseen = max(1 - account.seen_s / gone_s, 0) * (1 - day_shares[0]) if gone_s else 0.0
        used = account.delivered_m3 + account.leaked_m3 + unseen * volume
        return (
            Allowance(0, volume - used, used),
            *(Allowance(0, volume * s) for s in day_shares[1:]),
        )
