import contextlib
import json
from datetime import timedelta

from ops_service.api.views.alarm_search import AlarmFilter, search_alarms
from ops_service.api.views.alarm_statistics import alarm_statistics
from ops_service.api.views.trend_marks import marks_json
from ops_service.live.alarms.kinds import KINDS
from ops_service.store.incident_records import Alarm
from ops_service.store.records import AuditEntry
from ops_service.store.store import LAST_ID, Store
from tests.ops_service.live.alarms.test_alarms import panel
from tests.support.basics import MONDAY

PRIORITIES = {name: kind.priority for name, kind in KINDS.items()}


def counted(folder, entries, from_h, to_h):
    with contextlib.closing(Store(folder)) as store:
        for minute, event, subject, *detail in sorted(entries):
            at = MONDAY + timedelta(minutes=minute)
            store.audit.add(
                AuditEntry(at=at, by="", event=event, subject=subject, detail="".join(detail)), at
            )
        start, end = (MONDAY + timedelta(hours=h) for h in (from_h, to_h))
        return alarm_statistics(store, start, end, PRIORITIES)


def test_a_chattering_alarm_floods_and_a_shelved_one_does_not_count(tmp_path):
    entries = [(61 + k / 4, "stale_alarm", "gauge") for k in range(12)]
    entries += [(30, "tank_low_alarm", "hill"), (34, "tank_low_acknowledged", "hill")]
    entries += [(-90, "threshold_shelved", "flow"), (20, "threshold_alarm", "flow")]
    entries += [(90, "threshold_unshelved", "flow"), (95, "threshold_alarm", "flow")]
    found = counted(tmp_path, [*entries, (-5, "pump_alarm", "lift")], 0, 2)
    assert (found.count, found.per_hour, found.most_in_ten_minutes) == (14, 7, 12)
    assert (found.flood_share, found.chattering) == (round(1 / 12, 4), 1)
    assert found.by_priority == {"urgent": 1, "high": 0, "medium": 1, "low": 12}
    assert [(each.subject, each.count) for each in found.offenders[:2]] == [
        ("gauge", 12),
        ("hill", 1),
    ]
    assert found.median_acknowledgement_s == 240


def test_the_rate_leaves_out_the_time_in_which_the_service_was_stopped(tmp_path):
    entries = [(600, "started", ""), (630, "pump_alarm", "lift"), (660, "stopped", "")]
    gap = "2026-03-02 11:00:00 to 2026-03-02 23:00:00 UTC: the service was stopped"
    found = counted(tmp_path, [*entries, (1380, "gap", "service", gap)], 0, 24)
    assert (found.hours_running, found.per_hour) == (2, 0.5)


def test_the_whole_history_is_searched_in_any_case(tmp_path):
    with contextlib.closing(Store(tmp_path)) as store:
        for subject in ["Ölberg_Level", *["other"] * 2500]:
            alarm = Alarm(
                kind="stale", subject=subject, priority="low", text="", advice="", since=MONDAY
            )
            store.alarms.add(alarm, MONDAY)
        assert [
            a.id for a in search_alarms(store, AlarmFilter("LEVEL ölberg", "low"), 9, LAST_ID)
        ] == [1]
        assert search_alarms(store, AlarmFilter("level", "high"), 9, LAST_ID) == []


def test_an_alarm_that_returns_is_marked_each_time(tmp_path):
    with panel(tmp_path) as (_, after):
        for seconds, beyond in [(100, 1), (60, 1), (10, -1), (10, 1), (60, 1)]:
            after(seconds, beyond)
    with contextlib.closing(Store(tmp_path)) as store:
        found = json.loads(marks_json(store, MONDAY, MONDAY + timedelta(hours=1)))["alarms"]
    assert [(a["since"][11:19], a["node"]) for a in found] == [
        ("00:02:40", "hill"),
        ("00:04:00", "hill"),
    ]
