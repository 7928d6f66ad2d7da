"""The timetables of a shortage: the planner's draft, and the one that has been published.

They go by the wall clock, as the public does, so a step of the clock moves neither.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import date, datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.publications import Change, Edition, Publication, changes, news
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import OrderConflict
from ops_service.live.sensing.supply import Availability
from ops_service.planning.figures import Draft
from ops_service.planning.supply_timetable import (
    DAY,
    DatedOutage,
    Seam,
    SupplyTimetable,
    midnight_from,
)
from ops_service.planning.value import Value
from ops_service.site.schema.valves import Rotation
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord

MOST_KEPT = 50
"""Publications. The audit log has them all."""


class Move(Value):
    """A zone's inlets move so much later than an outage's start or end would have them."""

    zone: str
    at: datetime
    later_s: int


class _Saved(Value):
    last_number: int = 0
    draft: Edition | None = None
    published: Publication | None = None
    moves: list[Move] = []


class Timetables:
    def __init__(
        self, site: Site, clock: Clock, journal: Journal, follows_plans: Callable[[], bool]
    ) -> None:
        """`follows_plans` says whether the outages of a plan are being carried out."""
        self._follows_plans, self._availability = follows_plans, Availability()
        self._site, self._clock, self._journal = site, clock, journal
        self._keys = keys = site.keys.rotation or Rotation()
        self._saved = _Saved.model_validate(journal.store.setting("timetables") or {})
        self._seam = Seam(
            site.zone,
            3600 * min(keys.max_outage_hours, 10_000),
            3600 * keys.min_supply_hours,
            keys.max_operations,
        )
        self._zones_of: dict[str, list[str]] = {}
        for name, zone in site.model.supply_zones.items():
            for inlet in zone.inlets:
                self._zones_of.setdefault(inlet, []).append(name)
        self._shut: dict[date, dict[str, list[tuple[datetime, datetime]]]] = {}
        self.on_news: list[Callable[[str, Publication | None], None]] = []
        """Each gets what the public is to be told."""

    @property
    def draft(self) -> Edition | None:
        return self._saved.draft

    @property
    def published(self) -> Publication | None:
        return self._saved.published

    @property
    def is_short(self) -> bool:
        return self._availability.is_short

    @property
    def is_draft_followed(self) -> bool:
        return self.published is None and self._follows_plans()

    @property
    def moves(self) -> dict[tuple[str, datetime], int]:
        return {(each.zone, each.at): each.later_s for each in self._saved.moves}

    def history(self) -> list[Publication]:
        """The latest first."""
        saved = self._journal.store.setting("publications") or []
        return [Publication.model_validate(each) for each in saved]

    def is_inlet(self, valve: str) -> bool:
        return valve in self._zones_of

    def wants_shut(self, inlet: str, at: datetime) -> bool | None:
        """By the published timetable. None if that does not name the valve."""
        published = self.published
        if published is None or inlet not in self._zones_of:
            return None
        if (spans := self._shut.get(at.date())) is None:
            self._shut = {} if len(self._shut) > 3 else self._shut
            spans = self._shut[at.date()] = self._shut_spans(published, at)
        own = (span for zone in self._zones_of[inlet] for span in spans.get(zone, ()))
        return any(shut <= at < opened for shut, opened in own)

    def note(self, record: PlanRecord) -> None:
        """Takes a new plan's draft, and its moves of the inlets."""
        if (rotation := record.plan.rotation) is None:
            return
        moves = [
            Move(zone=cut.zone, at=record.start + timedelta(seconds=at_s), later_s=later_s)
            for cut in rotation.cuts
            for at_s, later_s in (
                (cut.from_s, cut.shut_s - cut.from_s),
                (cut.until_s, cut.open_s + self._refill_s(cut.zone) - cut.until_s),
            )
            if later_s and abs(later_s) <= 60 * self._keys.leeway_minutes
        ]
        update: dict[str, object] = {"moves": moves, "draft": None}
        draft, published, now = rotation.draft, self.published, self._clock()
        if draft and published and not self._changes(self._at_once(draft)):
            basis = draft.model_dump(include={"water", "spared", "is_within_water"})
            figures = {"fairness": draft.fairness, "round_robin": draft.round_robin}
            update["published"] = published.model_copy(update=basis | figures)
        elif draft and self.draft and as_draft(self.draft) == draft:
            update["draft"] = self.draft
        elif draft:
            number = update["last_number"] = self._saved.last_number + 1
            update["draft"] = Edition(**dict(draft), number=number, at=now)
        self._save(update)

    def preview(self, at_once: bool) -> list[Change]:
        """What publishing the draft would change."""
        return self._changes(self._as_published(self.draft, at_once)) if self.draft else []

    def publish(self, number: int | None, at_once: bool, by: str, why: str) -> Publication:
        """A draft that is being followed binds as it is, since that changes nothing."""
        draft, old = self.draft, self.published
        if draft is None:
            waiting = (
                f"timetable {old.number} is published, and no change is advised" if old else ""
            )
            raise OrderConflict(
                waiting or "there is no draft; one comes with a shortage's first plan"
            )
        if number is not None and number != draft.number:
            raise OrderConflict(f"timetable {number} is not the draft; look at {draft.number}")
        if draft.water != str(self._availability):
            raise OrderConflict(
                f"timetable {draft.number} was drawn up for {draft.water}; "
                "wait for the next plan, which brings a draft for the water there is now"
            )
        timetable = self._as_published(draft, at_once)
        changed = self._changes(timetable)
        if old and not changed:
            raise OrderConflict(
                f"timetable {draft.number} differs only within the notice period; "
                "publish it at once, with a reason"
            )
        if any(each.is_short_notice for each in changed) and not why.strip():
            raise OrderConflict(
                f"this changes outages at less than {self._keys.notice_hours:g} hours' notice; "
                "say why"
            )
        return self._put_out(timetable, draft.number, by, why)

    def _put_out(self, timetable: Draft, number: int, by: str, why: str) -> Publication:
        old, changed = self.published, self._changes(timetable)
        new = Publication(
            **dict(timetable), number=number, at=self._clock(), by=by, why=why, changes=changed
        )
        with self._journal.store.transaction():
            kept = [each.model_dump(mode="json") for each in (new, *self.history())]
            self._journal.store.put_setting("publications", kept[:MOST_KEPT])
            lines = "; ".join(f"{each.zone}: {each.text}" for each in changed)
            event = "timetable_changed" if old else "timetable_published"
            self._journal.audit(by, event, f"timetable {new.number}", f"{lines}: {why}".strip(": "))
            self._save(
                {
                    "published": new,
                    "draft": None,
                    "last_number": max(number, self._saved.last_number),
                }
            )
        for call in self.on_news:
            call(news(new, old is None, self._site.zone), new)
        return new

    def follow(self, availability: Availability) -> None:
        """The timetables end with their shortage."""
        published, self._availability = self.published, availability
        if availability.is_short or not (published or self.draft):
            return
        subject, why = published and f"timetable {published.number}", "the shortage is over"
        with self._journal.store.transaction():
            if subject:
                self._journal.audit(availability.by, "timetable_withdrawn", subject, why)
            self._save({"published": None, "draft": None, "moves": []})
        for call in self.on_news if subject else ():
            call(f"Water supply {subject} is withdrawn, as {why}.", None)

    def spare_zones(self) -> None:
        """At a start: the site file may have dropped a zone, or given it a priority consumer."""
        if (published := self.published) is None:
            return
        zones = {zone for each in self._zones_of.values() for zone in each}
        zones -= set(self._site.never_cut_zones)
        dated = [each for each in published.dated if each.zone in zones]
        daily = [each for each in published.daily if each.zone in zones]
        if (dated, daily) != (published.dated, published.daily):
            timetable = as_draft(published).model_copy(update={"dated": dated, "daily": daily})
            why = "these zones are no longer part of the rotation"
            self._put_out(timetable, self._saved.last_number + 1, SERVICE, why)

    def _expected(self) -> SupplyTimetable | None:
        """What people go by now: the published outages, or none. None if it is the draft."""
        if self.published or self.is_draft_followed:
            return self.published
        return SupplyTimetable(daily_from=self._clock())

    def _as_published(self, draft: Draft, at_once: bool) -> Draft:
        old, now, zone = self._expected(), self._clock(), self._site.zone
        if old is None or at_once:
            return self._at_once(draft)
        start = midnight_from(self._notice_end(), zone)
        new = self._seam.changeover(old.outages(now - DAY, start, zone), start, draft.daily)
        return as_draft(draft).model_copy(update=dict(new))

    def _at_once(self, draft: Draft) -> Draft:
        """An outage that is under way ends now, unless the draft has it go on."""
        old, now, zone = self._expected(), self._clock().replace(microsecond=0), self._site.zone
        if old is None:
            return as_draft(draft)
        start = midnight_from(now + timedelta(seconds=1), zone)
        before = [
            each.model_copy(update={"end": min(each.end, self._soonest_back(each, now))})
            for each in old.outages(now - DAY, now, zone)
        ]
        dated = self._seam.joined(before, now, draft.outages(now, start, zone))
        new = self._seam.changeover(dated, start, draft.daily)
        return as_draft(draft).model_copy(update=dict(new))

    def _soonest_back(self, outage: DatedOutage, now: datetime) -> datetime:
        return now + timedelta(seconds=self._refill_s(outage.zone))

    def _changes(self, new: Draft) -> list[Change]:
        old, now = self._expected(), self._clock()
        return changes(old, new, now, self._notice_end(), self._site.zone) if old else []

    def _notice_end(self) -> datetime:
        return self._clock() + timedelta(hours=self._keys.notice_hours)

    def _refill_s(self, zone: str) -> int:
        return self._keys.refills_s.get(zone, 0)

    def _shut_spans(
        self, published: Publication, near: datetime
    ) -> dict[str, list[tuple[datetime, datetime]]]:
        moves = self.moves
        spans: dict[str, list[tuple[datetime, datetime]]] = {}
        for each in published.outages(near - 2 * DAY, near + 2 * DAY, self._site.zone):
            shut_s, open_s = (moves.get((each.zone, at), 0) for at in (each.start, each.end))
            opened = each.end + timedelta(seconds=open_s - self._refill_s(each.zone))
            spans.setdefault(each.zone, []).append((each.start + timedelta(seconds=shut_s), opened))
        return spans

    def _save(self, update: dict[str, object]) -> None:
        saved = self._saved.model_copy(update=update)
        with self._journal.store.transaction():
            self._journal.store.put_setting("timetables", saved.model_dump(mode="json"))
        self._saved, self._shut = saved, {}


def as_draft(timetable: Draft) -> Draft:
    """Without its number, and what else an edition has."""
    return Draft(**{name: getattr(timetable, name) for name in Draft.model_fields})
