"""Sends out news of the supply timetable. What cannot be sent becomes a person's task."""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.control.crews import Crews
from ops_service.live.publications import Publication
from ops_service.live.records.webhook_notices import Notices, why_unsent
from ops_service.planning.value import Value
from ops_service.site.site import Site
from ops_service.store.records import CrewTask
from ops_service.store.store import Store

TIME_TO_TELL = timedelta(hours=1)


class _Sent(Value):
    at: datetime
    text: str
    notices: list[int]


class PublicNotices:
    def __init__(
        self, site: Site, clock: Clock, store: Store, notices: Notices, crews: Crews
    ) -> None:
        self._clock, self._store, self._notices, self._crews = clock, store, notices, crews
        listed = site.keys.rotation.notify if site.keys.rotation else None
        self._webhooks = list(site.keys.webhooks) if listed is None else listed
        self._awaited = [
            _Sent.model_validate(each) for each in store.setting("timetable_news") or []
        ]

    def send(self, text: str, publication: Publication | None) -> None:
        timetable = publication.model_dump(mode="json") if publication else None
        ids = self._notices.send(
            self._webhooks, text, {"event": "timetable", "timetable": timetable}
        )
        self._save([*self._awaited, _Sent(at=self._clock(), text=text, notices=ids)])

    def tick(self) -> None:
        for sent in self._awaited:
            notices, now = (
                [each for each in map(self._store.notices.get, sent.notices) if each],
                self._clock(),
            )
            why = why_unsent(notices, abs(now - sent.at))
            if why is None and any(each.state != "sent" for each in notices):
                continue
            with self._store.transaction():
                if why:
                    text = f"Pass this notice on yourself ({why}): {sent.text}"
                    self._crews.add(
                        CrewTask(at=now, due=now + TIME_TO_TELL, text=text, source="timetable")
                    )
                self._save([each for each in self._awaited if each is not sent])

    def _save(self, awaited: list[_Sent]) -> None:
        with self._store.transaction():
            self._store.put_setting(
                "timetable_news", [each.model_dump(mode="json") for each in awaited]
            )
        self._awaited = awaited
