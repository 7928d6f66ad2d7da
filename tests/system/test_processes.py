"""The commands that run, as separate processes in real time."""

import json
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from tests.support.basics import eventually, started, waterops
from tests.support.rig import OPERATOR, rig_site

pytestmark = pytest.mark.long


def client(address):
    return httpx.Client(base_url=f"{address}api/v1", trust_env=False, timeout=30)


def test_plant_and_serve(tmp_path):
    def real_time(text):
        text = text.replace('mode = "advisory"', "heartbeat_seconds = 0.5")
        return text.replace("fallback_seconds = 60", "fallback_seconds = 3\nscan_seconds = 0.5")

    site = rig_site(tmp_path, mode="advisory", edit=real_time, step_s=1)
    assert (
        "FAILED tank_hill_level: cannot reach"
        in waterops("check", site, "--connect", "--wait-seconds", 1, status=2).stdout
    )
    with started("plant", site) as (plant, _):
        assert "ok     tank_hill_level: " in waterops("check", site, "--connect").stdout
        with started("serve", site, "--port", 0) as (service, address), client(address) as api:
            assert address.startswith("http://127.0.0.1:")
            eventually(lambda: api.get("/ready").is_success)
            assert api.get("/mode").json() == {"mode": "advisory"}
            assert api.get("/commands").json() == []
            assert "another waterops" in waterops("serve", site, "--port", 0, status=2).stderr
            with api.stream("GET", "/events") as events:
                api.put("/mode", json={"mode": "automatic", **OPERATOR})
                lines = (line[6:] for line in events.iter_lines() if line.startswith("data: "))
                assert (
                    next(e for e in map(json.loads, lines) if e.get("outcome") == "confirmed")[
                        "pump"
                    ]
                    == "lift"
                )
        assert service.returncode == 0
    assert plant.returncode == 0


def test_a_separate_plant_does_what_a_crew_confirms(tmp_path):
    def with_hydrant(text):
        text = text.replace("fallback_seconds = 60", "fallback_seconds = 60\nscan_seconds = 0.5")
        flow = (
            'measure = "hydrant_flow"\nelement = "village"\nconnector = "plc"\naddress = "ns=2;s=h"'
        )
        return f'{text}\n[response]\nhydrants = ["village"]\n[tags.flush]\n{flow}\n'

    def flow_lps():
        said = waterops("check", site, "--connect").stdout
        return float(said.partition(" flush: ")[2].split()[0])

    site = rig_site(tmp_path, mode="advisory", edit=with_hydrant, step_s=1)
    with (
        started("serve", site, "--port", 0) as (_, address),
        started("plant", site, "--follow", address) as (plant, _),
        client(address) as api,
    ):
        eventually(lambda: api.get("/ready").is_success)
        end = datetime.now(UTC) + timedelta(hours=2)
        hold = {"kind": "hydrant", "target": "village", "value": 10, "end": end.isoformat()}
        api.post("/holds", json=hold | OPERATOR).raise_for_status()
        (task,) = eventually(lambda: [t for t in api.get("/tasks").json() if t["target"]])
        assert flow_lps() == 0
        api.post(f"/tasks/{task['id']}/confirmation", json=OPERATOR).raise_for_status()
        assert eventually(flow_lps) == pytest.approx(10, rel=0.1)
    assert plant.returncode == 0


def test_neither_side_leaves_loopback(tmp_path):
    assert (
        "loopback only"
        in waterops("serve", rig_site(tmp_path), "--host", "0.0.0.0", status=2).stderr
    )
    away = "--follow", "http://service.invalid:8080"
    assert "keeps to loopback" in waterops("plant", rig_site(tmp_path), *away, status=2).stderr
    site = rig_site(
        tmp_path, edit=lambda text: text.replace("mqtt://127.0.0.1", "mqtt://broker.invalid")
    )
    assert "keeps to loopback" in waterops("plant", site, status=2).stderr


def test_the_headless_demo(tmp_path):
    waterops("demo", "--headless", "--hours", 8, "--summary", tmp_path / "s.json", cwd=tmp_path)
    summary = json.loads((tmp_path / "s.json").read_text())
    assert (summary["hours"], summary["commands_failed"], summary["limit_violation_minutes"]) == (
        8,
        0,
        0,
    )
    assert summary["cycles"] >= 8
    assert summary["commands_confirmed"] >= 2
    assert summary["cost"] < summary["baseline_cost"]
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]
