import csv
import math
import pickle
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from connectors.files.text import FileError
from ops_service.cli.app import app
from simulator_twin.quality.detection import Detector, Signal
from tests.support.basics import MONDAY, shared, waterops

HOUR = 3600
NAMES = ("chlorine", "pH", "conductivity", "turbidity")
LEVEL, NOISE = np.array([0.6, 7.6, 420, 0.3]), np.array([0.01, 0.02, 2, 0.01])
SIGNALS = [Signal(name) for name in NAMES]


def station(hours, step_s=300, seed=0):
    """Times, and the signals in deviations of their noise."""
    times = np.arange(0, hours * HOUR, step_s, dtype=float)
    return times, np.random.default_rng(seed).normal(size=(len(times), len(NAMES)))


def between(times, first_h, last_h):
    return (times >= first_h * HOUR) & (times < last_h * HOUR)


def states(times, noise, level=LEVEL, unit=NOISE, detector=None):
    detector = detector or Detector(SIGNALS)
    rows = (level + noise * unit).tolist()
    return [
        detector.update(t, dict(zip(NAMES, row, strict=True)))
        for t, row in zip(times.tolist(), rows, strict=True)
    ]


def events(*arguments, **more):
    return list({e.raised_s: e for e in states(*arguments, **more) if e}.values())


@pytest.mark.parametrize("step_s", [10, 60, 300, 900])
def test_a_clear_event_after_two_hours_is_raised_by_its_third_reading(step_s):
    for seed in range(step_s // 30 + 1):
        times, noise = station(7, step_s, seed)
        noise[between(times, 2, 4), :3] += [-12, 12, 12]
        (event,) = events(times, noise)
        assert 2 * HOUR < event.raised_s <= 2 * HOUR + 2 * step_s
        assert 2 * HOUR - 2 * step_s <= event.start_s <= 2 * HOUR
        assert 4 * HOUR - step_s <= event.last_s <= 4 * HOUR + max(300, 8 * step_s)
        said = sum(each in event.text for each in ("chlorine fell", "pH rose", "conductivity rose"))
        assert said == 3 or (said, step_s) == (2, 900)  # eight readings give a rough noise


@pytest.mark.parametrize("step_s", [300, 900])
def test_drift_daily_cycles_gaps_and_spikes_raise_nothing(step_s):
    times, noise = station(24 * 10, step_s)
    noise += (6 * np.sin(2 * np.pi * times / 86400) + times / 20000)[:, None]
    noise[100::97] = noise[101::97] = -60
    noise[np.random.default_rng(1).random(noise.shape) < 0.05] = math.nan
    noise[between(times, 100, 110)] = math.nan
    noise[times >= 110 * HOUR] += 40
    assert events(times, noise) == []


def test_a_long_contamination_stays_one_event_and_then_ends():
    times, noise = station(48)
    noise += 3 * np.sin(2 * np.pi * times / 86400)[:, None]
    noise[between(times, 26, 40), :2] -= 25
    found = states(times, noise)
    assert all(found[k] for k in np.flatnonzero(between(times, 26.25, 40)))
    assert not any(found[k] for k in np.flatnonzero(times > 41 * HOUR))
    assert {e.signals for e in found if e} == {NAMES[:2]}


def test_a_front_that_creeps_in_over_hours_is_found():
    times, noise = station(30)
    noise[:, :2] += np.clip((times - 24 * HOUR) / (3 * HOUR), 0, 1)[:, None] * 25
    (event,) = events(times, noise)
    assert 24 * HOUR < event.raised_s < 27 * HOUR


@pytest.mark.parametrize(("signals", "hours"), [(1, 8), (3, 24)])
def test_a_permanent_shift_becomes_the_new_normal(signals, hours):
    times, noise = station(60)
    noise[times >= 14 * HOUR, :signals] += 30
    noise[between(times, 50, 51), :2] -= 15
    shift, later = events(times, noise)
    assert shift.last_s == pytest.approx((14 + hours) * HOUR, abs=900)
    assert later.raised_s == 50 * HOUR + 600


def test_small_jumps_in_wandering_signals_are_found_each_time():
    times, noise = station(40, 60)
    noise += 25 * np.sin(2 * np.pi * times[:, None] / (HOUR * np.array([7, 9, 11, 13])))
    for hour in (26, 30, 34, 38):
        noise[between(times, hour, hour + 0.2), :2] += 18
    assert [e.raised_s // HOUR for e in events(times, noise)] == [26, 30, 34, 38]


def dosed(hours, step_s, seed):
    """Chlorine that hunts about its setpoint, and is read to 0.01 mg/L."""
    times, noise = station(hours, step_s, seed)
    hunting = np.sin(2 * np.pi * times / 3000) + np.sin(2 * np.pi * times / 11000)
    return times, 0.17 + 0.007 * hunting + 0.003 * noise[:, 0]


def chlorine_events(times, chlorine):
    detector = Detector(SIGNALS[:1])
    readings = zip(times.tolist(), chlorine.round(2).tolist(), strict=True)
    found = [detector.update(at_s, {"chlorine": value}) for at_s, value in readings]
    return list({each.raised_s: each for each in found if each}.values())


@pytest.mark.parametrize(("step_s", "way"), [(60, 1), (120, -1)])
def test_a_small_swing_is_found_each_time_and_a_burst_of_spikes_is_not(step_s, way):
    times, chlorine = dosed(24 * 5, step_s, seed=step_s)
    chlorine[between(times, 96, 96.06)] += 0.06
    for hour in (100, 107, 114):
        during = between(times, hour, hour + 1 / 3)
        chlorine[during] += way * 0.03 * np.sin(6 * np.pi * (times[during] / HOUR - hour))
    found = chlorine_events(times, chlorine)
    assert [int(each.raised_s / HOUR * 2) / 2 for each in found] == [100, 107, 114]
    assert all("chlorine swung from" in each.text for each in found)


def test_a_step_of_three_counts_to_one_side_and_back_is_found():
    times, chlorine = dosed(24 * 5, 60, seed=0)
    chlorine[between(times, 100, 100 + 1 / 3)] += 0.03
    assert [int(each.raised_s / HOUR) for each in chlorine_events(times, chlorine)] == [100]


def test_a_swing_that_has_become_a_habit_is_learned():
    times, chlorine = dosed(24 * 8, 120, seed=1)
    during = (times >= 100 * HOUR) & (times % (4 * HOUR) < 1200)
    chlorine[during] += 0.03 * np.sin(2 * np.pi * times[during] / 1200)
    found = chlorine_events(times, chlorine)
    assert found and found[-1].raised_s < 24 * 6 * HOUR


@pytest.mark.parametrize(("way", "count"), [(1, 0), (-1, 1)])
def test_signals_that_wander_together_must_go_further_in_that_way(way, count):
    times, noise = station(24 * 3)
    noise[:, 1] = 0.95 * noise[:, 0] + 0.3 * noise[:, 1]
    noise[between(times, 69, 70), :2] = 0
    noise[between(times, 70, 70.25), :2] = 5.5, 5.5 * way
    assert len(events(times, noise)) == count


def test_a_shifted_signal_does_not_hide_a_later_event():
    times, noise = station(20)
    noise[times >= 14 * HOUR, 3] += 30
    noise[between(times, 17, 18), :2] -= 15
    shift, later = events(times, noise)
    assert (shift.start_s, later.start_s) == (14 * HOUR, 17 * HOUR)
    assert later.signals == ("chlorine", "pH", "turbidity")


def test_a_signal_that_keeps_shifting_by_itself_is_soon_excused():
    times, noise = station(24 * 8)
    noise[(times % 86400 > 20 * HOUR), 2] += 30
    assert [e.raised_s // 86400 for e in events(times, noise)] == [0, 1]


def test_steady_signals_may_tick_by_a_digit_but_not_jump():
    times, noise = station(12)
    noise[:] = 0
    noise[times >= 4 * HOUR] = 1
    noise[times >= 8 * HOUR] = [-50, 0, 100, 50]
    assert [e.raised_s for e in events(times, noise)] == [8 * HOUR + 600]


def test_signals_read_at_different_moments_count_together():
    times, noise = station(5, 60)
    noise[times >= 4 * HOUR, :2] += 15
    noise[np.arange(len(times))[:, None] % 4 != np.arange(4)] = math.nan
    (event,) = events(times, noise)
    assert (event.signals, event.raised_s) == (NAMES[:2], 4 * HOUR + 9 * 60)


def test_sensitivity_finds_what_is_otherwise_too_small():
    times, noise = station(24)
    noise[between(times, 20, 20.5), :3] += 4
    assert events(times, noise) == []
    (event,) = events(times, noise, detector=Detector(SIGNALS, 2))
    assert 20 * HOUR < event.raised_s < 20.5 * HOUR


def test_thresholds_and_contacts_trip_at_once_and_hold_through_a_gap():
    detector = Detector([Signal("Cl", below=0.2), Signal("trip", above=0.5, watched=False)])
    first = detector.update(0, {"Cl": 0.1, "trip": 0})
    assert (first.raised_s, first.text, detector.ready) == (0, "Cl read 0.1, below 0.2.", False)
    assert detector.update(60, {"Cl": 0.2, "trip": 1}).signals == ("Cl", "trip")
    assert detector.update(1800, {"Cl": 0.3, "trip": math.nan}).last_s == 60
    assert detector.update(1860, {"trip": 0}) is None
    assert detector.update(1000, {"trip": 1}) is None


def test_it_is_ready_after_two_hours_and_not_while_the_station_is_silent():
    detector, (times, noise) = Detector(SIGNALS), station(2)
    states(times[:12], noise[:12], detector=detector)
    assert not detector.ready
    states(times[12:], noise[12:], detector=detector)
    assert detector.ready
    detector.update(5 * HOUR, {})
    assert not detector.ready


def test_memory_stops_growing():
    detector, (times, noise), sizes = Detector(SIGNALS[:1]), station(24 * 30, 900), []
    for part in np.array_split(np.arange(len(times)), 3):
        states(times[part], noise[part], detector=detector)
        sizes.append(len(pickle.dumps(detector)))
    assert sizes[2] < 1.1 * sizes[0]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Detector(SIGNALS, 0), "above 0"),
        (lambda: Detector(SIGNALS * 2), "two signals"),
        (lambda: Signal("pH", below=9, above=6), "swap"),
        (lambda: Signal("pH", below=math.nan), "not a number"),
        (lambda: Detector(SIGNALS).update(math.nan, {}), "since 1970"),
    ],
)
def test_senseless_arguments_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@st.composite
def records(draw):
    times, noise = station(16, seed=draw(st.integers(0, 999)))
    noise[between(times, 5, 6), :2] += 20
    for _ in range(draw(st.integers(0, 4))):
        first, size = draw(st.integers(75, 190)), draw(st.sampled_from([-40, 6, 15, math.nan]))
        noise[first : first + draw(st.integers(1, 40)), draw(st.integers(0, 3)) :] += size
    return times, noise


@pytest.mark.long
@settings(max_examples=15)
@given(records(), st.sampled_from([-1000, 1e-3, 1.8, 1e6]), st.sampled_from([0, 32, -5000]))
def test_units_change_nothing(record, factor, offset):
    def timing(found):
        return [e and (e.start_s, e.raised_s, e.last_s, e.signals) for e in found]

    converted = states(*record, (LEVEL + offset) * factor, NOISE * factor)
    assert any(converted)
    assert timing(converted) == timing(states(*record))


def write(path, times, noise, names=NAMES, **more):
    columns = dict(zip(names, (LEVEL + noise * NOISE).round(4).T, strict=True)) | more
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(
            [["time", *columns]]
            + [
                [MONDAY + timedelta(seconds=t), *row]
                for t, *row in zip(times, *columns.values(), strict=True)
            ]
        )
    return path


def detect(path, *options):
    out = path.with_name("events.csv")
    arguments = ["detect", str(path), "--out", str(out), *options]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return list(csv.DictReader(out.read_text().splitlines())), done.output


@pytest.mark.long
@settings(max_examples=15)
@given(records(), st.integers(30, 190))
def test_cutting_the_future_changes_no_past_alarm(tmp_path_factory, record, cut):
    (times, noise), path = record, tmp_path_factory.mktemp("cut") / "station.csv"
    whole, _ = detect(write(path, times, noise))
    past, _ = detect(write(path, times[:cut], noise[:cut]))
    now = (MONDAY + timedelta(seconds=times[cut])).isoformat()
    assert [(e["start"], e["onset"]) for e in past] == [
        (e["start"], e["onset"]) for e in whole if e["start"] < now
    ]
    assert past[:-1] == whole[: len(past[:-1])]


@pytest.fixture
def readings(tmp_path):
    times, noise = station(12)
    noise[between(times, 4, 5), :2] -= 20
    label = between(times, 8, 9)
    return write(
        tmp_path / "station.csv", times, noise, ("=Cl", *NAMES[1:]),
        EVENT=label, kind=label * 17, row=range(len(times)),
    )  # fmt: skip


def test_the_command_leaves_out_labels_and_writes_names_as_text(readings):
    (event,), said = detect(readings, "--timezone", "Europe/Rome")
    assert list(event)[:3] == ["start", "end", "onset"]
    assert event["start"] == "2026-03-02T05:10:00+01:00"
    assert event["onset"] == "2026-03-02T05:00:00+01:00"
    assert event["signals"] == "'=Cl, pH" and event["text"].startswith("'=Cl fell")
    assert all(f"{name!r} is left out" in said for name in ("EVENT", "kind", "row"))


def test_the_command_takes_chosen_columns_and_contacts(readings):
    (event,), _ = detect(readings, "--columns", "conductivity, turbidity", "--above", "EVENT=0.5")
    assert (event["start"], event["signals"]) == ("2026-03-02T08:00:00+00:00", "EVENT")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--columns", "ph"], "did you mean 'pH'"),
        (["--columns", ""], "no column to watch"),
        (["--below", "pH"], "write it as COLUMN=0.5"),
        (["--below", "pH=nan"], "write it as COLUMN=0.5"),
        (["--above", "zinc=1"], "choose from '=Cl'"),
        (["--above", "pH=8", "--above", "pH=9"], "twice"),
        (["--below", "pH=9", "--above", "pH=6"], "swap"),
    ],
)
def test_bad_options_name_the_file_and_the_mend(readings, options, cause):
    with pytest.raises(FileError, match=rf"station\.csv: .*{cause}"):
        detect(readings, *options)


def test_a_short_record_is_refused_unless_it_has_thresholds(tmp_path):
    path, out = write(tmp_path / "short.csv", *station(1)), tmp_path / "events.csv"
    assert "give a longer record" in waterops("detect", path, "--out", out, status=2).stderr
    assert not out.exists()
    found, said = detect(path, "--below", "pH=9")
    assert len(found) == 1 and "only the thresholds" in said


@pytest.mark.long
def test_a_run_of_real_labelled_events_is_found(tmp_path):
    lines = shared("data/quality/gecco2018_train.csv").read_text().splitlines()
    path, rows = tmp_path / "part.csv", lines[15000:19000]
    path.write_text("\n".join([lines[0], *rows]))
    labelled = {row.split(",")[0].replace(" ", "T") for row in rows if row.endswith("True")}
    found, _ = detect(path)
    assert sum(event["start"] in labelled for event in found) == 8
    assert len(found) <= 9
