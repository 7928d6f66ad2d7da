"""Incidents in the whole loop."""

import hashlib
import hmac
from dataclasses import replace
from datetime import timedelta

import pytest

from ops_service.rehearsal.demo_networks import DemoNetwork, town
from ops_service.rehearsal.lockstep import until
from ops_service.rehearsal.simulated_people import play_the_people, sample
from ops_service.site.errors import SiteError
from ops_service.site.load import load_site
from ops_service.site.playbooks import playbooks
from ops_service.site.proposal.tags import ProposedTag
from tests.support.basics import HILL, MONDAY, hill_site, waterops
from tests.support.rig import OPERATOR, get, minutes, rig, rig_site, with_keys
from tests.support.webhook_receiver import receiver

MORNING = MONDAY + timedelta(hours=6)


def watched(**keys):
    """The town with its stations, no pressure management, and short horizons."""
    response = {"lookback_hours": 6, "horizon_hours": 8, **keys}
    return with_keys(town(watched=True), pressure={"valves": []}, response=response)


async def tripped(loop, api):
    loop.field.drill.contaminate(loop.site.keys.incident, loop.field.plant.now, at_once=True)
    for _ in range(36):
        await loop.step()
        if loop.service.incidents.register.open:
            return await get(api, "/incidents/1")
    pytest.fail("no station saw it")


@pytest.mark.long
async def test_the_whole_story_leaves_consumers_with_less_contaminant(tmp_path):
    async with rig(tmp_path, MORNING, network=watched(), step_s=900) as (loop, api):
        incident = await tripped(loop, api)
        assert "t4" in [
            each["node"] for each in incident["assessment"]["suspects"] if each["credible"]
        ]
        assert incident["assessment"]["plumes"][-1]["people"] > 1000
        while loop.service.incidents.register.open:
            play_the_people(loop)
            await loop.step()
            assert loop.field.plant.now < MORNING + timedelta(hours=36)
        await loop.run_for(minutes(50))
        play_the_people(loop)
        await loop.run_for(minutes(10))

        summary, incident = loop.summary(), await get(api, "/incidents/1")
        assert (
            summary["contaminant_consumed_kg"] < 0.8 * summary["baseline_contaminant_consumed_kg"]
        )
        assert summary["incidents"] == ["contamination: closed"]
        moves = [
            entry["text"].split()[4].rstrip(":")
            for entry in incident["timeline"]
            if entry["text"].startswith("Moved")
        ]
        assert moves == ["credible", "confirmed", "recovering", "closed"]
        assert loop.field.plant.hydrants_lps() == {}
        assert all(loop.field.plant.positions()[valve] for valve in loop.site.keys.response.valves)


@pytest.mark.long
async def test_nothing_moves_unapproved_and_only_a_person_reopens_an_isolation(tmp_path):
    async with rig(tmp_path, MORNING, network=watched(objective="nodes")) as (loop, api):
        await tripped(loop, api)
        await loop.run_for(minutes(10))
        assert await get(api, "/holds") == []
        finding = sample(loop, "t4")
        before = (await get(api, "/incidents/1"))["assessment"]["suspects"]
        await api.post("/incidents/1/evidence", json={"node": "t1", "positive": False, **OPERATOR})
        await api.post(
            "/incidents/1/evidence",
            json={"node": "t4", "mg_per_l": finding.mg_per_l, "by": "lab", "why": "<b>x</b>"},
        )
        await loop.react()
        incident = await get(api, "/incidents/1")
        assert incident["assessment"]["suspects"][0]["node"] == "t4"
        assert incident["assessment"]["suspects"][0]["probability"] > next(
            s["probability"] for s in before if s["node"] == "t4"
        )

        number = incident["proposal"]["number"]
        assert (
            await api.post(f"/incidents/1/proposals/{number + 1}/approval", json=OPERATOR)
        ).status_code == 409
        assert (await api.post("/incidents/1/steps/5", json=OPERATOR)).status_code == 409
        assert (
            await api.post(f"/incidents/1/proposals/{number}/approval", json=OPERATOR)
        ).is_success
        await loop.run_for(minutes(10))
        hold = next(h for h in await get(api, "/holds") if h["kind"] == "isolation" and h["begun"])
        valve, plant = hold["target"], loop.field.plant
        assert plant.positions()[valve] == 0

        opening = {
            "kind": "valve",
            "target": valve,
            "value": 100,
            "end": "2026-03-03T00:00",
            **OPERATOR,
        }
        assert "isolated" in (await api.post("/holds", json=opening)).text
        assert (
            "still isolated"
            in (await api.put("/incidents/1/stage", json={"stage": "closed", **OPERATOR})).text
        )
        await api.put("/mode", json={"mode": "advisory", **OPERATOR})
        await loop.run_for(minutes(30))
        assert plant.positions()[valve] == 0
        assert not plant.setpoints()
        await api.put("/mode", json={"mode": "automatic", **OPERATOR})
        incident = await get(api, "/incidents/1")

    async with rig(tmp_path, plant.now, network=watched(objective="nodes")) as (loop, api):
        again = await get(api, "/incidents/1")
        assert again["timeline"][: len(incident["timeline"])] == incident["timeline"]
        assert loop.field.plant.positions()[valve] == 0
        report = (await api.get("/incidents/1/report")).text
        assert all(part in report for part in ("<svg", "Likely sources", "Timeline", "&lt;b&gt;x"))
        await api.delete(f"/holds/{hold['id']}", params=OPERATOR)
        await loop.run_for(minutes(10))
        assert loop.field.plant.positions()[valve] != 0


@pytest.mark.long
async def test_a_laboratory_result_opens_an_incident_and_the_site_may_waive_approval(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("HOOK_SECRET", "a secret")
    with receiver(503) as (url, calls):
        more = f'[webhooks.duty]\nurl = "{url}"\nsecret_env = "HOOK_SECRET"'
        place = replace(watched(needs_approval=False), tags=town().tags)

        async with rig(tmp_path, MORNING, network=place, more=more) as (loop, api):
            assert "needs a positive sample" in (await api.post("/incidents", json=OPERATOR)).text
            assert (
                "did you mean 'east0'"
                in (
                    await api.post(
                        "/incidents", json={"evidence": [{"node": "east00"}], **OPERATOR}
                    )
                ).text
            )
            assert (
                await api.post(
                    "/incidents", json={"evidence": [{"node": "east0", "mg_per_l": 9}], **OPERATOR}
                )
            ).status_code == 201
            await loop.run_for(minutes(10))
            assert (await get(api, "/incidents/1"))["proposal"]["dispatched"]
            assert any(task["kind"] for task in await get(api, "/tasks"))
            assert await until(lambda: len(calls) == 2, 30)
    assert calls[0]["headers"]["Idempotency-Key"] == calls[1]["headers"]["Idempotency-Key"]
    assert calls[1]["text"].startswith("DRILL: Possible contamination")
    assert (
        calls[1]["headers"]["X-Waterops-Signature"]
        == "sha256=" + hmac.new(b"a secret", calls[1]["raw"], hashlib.sha256).hexdigest()
    )


@pytest.mark.long
async def test_a_sites_own_playbook_runs_on_a_pump_failure(tmp_path):
    waterops("playbooks", tmp_path / "books")
    (tmp_path / "books/pump-failure.toml").write_text("""
        title = "Ours"
        triggers = ["pump_failure"]
        steps = [
            { do = "propose", text = "Plan" },
            { do = "wait", text = "Wait", minutes = 10 },
            { do = "dispatch", text = "Lock out {subject}", actions = [{ kind = "pump", target = "lift", value = 0, minutes = 600 }] },
            { do = "task", text = "Inspect", stage = "confirmed" },
        ]""")
    place = DemoNetwork(HILL, tags=(ProposedTag("pump", "lift", "available", "plc"),))
    async with rig(tmp_path, network=place, more='[playbooks]\nfolder = "books"') as (loop, api):
        loop.field.tamper = lambda r: replace(r, value=0.0) if r.tag == "pump_lift_available" else r
        await loop.run_for(minutes(35))
        steps = (await get(api, "/incidents/1"))["steps"]
        assert [step["state"] for step in steps] == ["done", "done", "active", "pending"]
        assert await get(api, "/holds") == []
        await api.post("/incidents/1/steps/3", json=OPERATOR)
        await api.put("/incidents/1/stage", json={"stage": "confirmed", **OPERATOR})
        await loop.react()
        assert [(h["why"], h["by"]) for h in await get(api, "/holds")] == [
            ("Lock out lift", "duty operator")
        ]
        assert [task["text"] for task in await get(api, "/tasks")] == ["Inspect"]
        await api.put("/incidents/1/stage", json={"stage": "closed", **OPERATOR})
        assert await get(api, "/holds") == await get(api, "/tasks") == []


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ('do = "phone", text = "a"', r"steps\[1\].do"),
        ('do = "task", text = "a", minutes = 5', "only a wait step"),
        ('do = "notify", text = "a", webhook = "x"', r"no \[webhooks.x\]"),
        (
            'do = "dispatch", text = "a", actions = [{ kind = "isolation", target = "main", value = 1 }]',
            "does not operate valve main",
        ),
    ],
)
def test_a_bad_playbook_is_refused_with_its_line(tmp_path, step, said):
    (tmp_path / "books").mkdir()
    (tmp_path / "books/a.toml").write_text(
        f'title = "A"\ntriggers = ["burst"]\nsteps = [{{ {step} }}]'
    )
    with pytest.raises(SiteError, match=f"a.toml, line 3: .*{said}|a.toml, line 3: {said}"):
        playbooks(load_site(hill_site(tmp_path, 'playbooks.folder = "books"')))


def test_a_playbook_ships_for_each_trigger(tmp_path):
    shipped = playbooks(load_site(rig_site(tmp_path)))
    assert sorted(t for book in shipped.values() for t in book.triggers) == [
        "burst",
        "contamination",
        "lost_telemetry",
        "pump_failure",
    ]
