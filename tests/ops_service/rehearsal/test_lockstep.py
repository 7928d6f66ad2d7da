"""`waterops serve --lockstep` as a real process, with Mosquitto between it and a small simulator."""

import contextlib
import json
import queue
import subprocess
from datetime import datetime, timedelta

import httpx
import pytest
from paho.mqtt import client as mqtt

from ops_service.rehearsal.field_servers import Field
from ops_service.rehearsal.lockstep_protocol import SimulatorClock
from ops_service.site.errors import SiteError
from ops_service.site.load import load_site
from tests.support import servers
from tests.support.basics import COMMAND, MONDAY, waterops
from tests.support.control.sites import PUMP, Works
from tests.support.rig import OPERATOR

ONE_LINK = Works("hill.inp", {"plc": {"lift": PUMP, "hill": "level"}})
STEP, PATIENCE_S = timedelta(minutes=5), 60


def write_site(folder, port=1, edit=lambda text: text):
    path = folder / "site.toml"
    path.write_text(edit(ONE_LINK.text("automatic", STEP.seconds, port)), encoding="utf-8")
    return path


class Simulator:
    """The other side of the protocol, on one connection, so that it hears all in order."""

    def __init__(self, site, port):
        self.field, self._heard = Field(site, MONDAY + timedelta(minutes=45)), queue.Queue()
        self.plant = self.field.plant
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda _, __, message: self._heard.put(message)
        self.client.connect("127.0.0.1", port)
        topics = ["clock/done", *(f"works/{tag}" for tag in site.keys.dispatch.writable)]
        self.client.subscribe([(topic, 1) for topic in topics])
        self.client.loop_start()

    @property
    def stamp(self):
        return str(int(self.plant.now.timestamp()))

    def say(self, topic, payload):
        self.client.publish(topic, payload, qos=1)

    async def report(self):
        await self.field.publish()
        for tag, reading in self.field.published.items():
            self.say(f"works/{tag}", json.dumps({"value": reading.value}))

    async def offer(self):
        self.say("clock/now", self.stamp)
        await self.report()
        self.say("clock/go", self.stamp)

    async def obey_until_done(self, repeats=False):
        """Returns the writes that came first. With `repeats`, a silence brings the offer again."""
        writes = []
        for _ in range(4 * PATIENCE_S):
            try:
                message = self._heard.get(timeout=0.25)
            except queue.Empty:
                if repeats:
                    await self.offer()
                continue
            if message.topic != "clock/done":
                tag, value = (
                    message.topic.removeprefix("works/"),
                    json.loads(message.payload)["value"],
                )
                writes.append((tag, value))
                self.field.receive(tag, value)
                await self.report()
            elif message.payload.decode() == self.stamp:
                return writes
            else:  # only a repeated `go` of the step before can still be answered
                assert int(message.payload) == int(self.stamp) - STEP.seconds
        raise AssertionError("no `done` came")

    async def step(self):
        self.plant.advance(self.plant.now + STEP)
        await self.offer()
        return await self.obey_until_done()


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with servers.mosquitto(tmp_path_factory.mktemp("broker")) as server:
        yield server


@pytest.fixture
def served(tmp_path, broker):
    """The simulator, a client of the API, and the service's log."""
    path, log = write_site(tmp_path, broker.port), tmp_path / "log"
    command = [*COMMAND, "serve", path, "--port", "0", "--lockstep", "clock"]
    with contextlib.ExitStack() as stack:
        errors = stack.enter_context(log.open("w"))
        process = stack.enter_context(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        )
        stack.callback(process.terminate)
        address = process.stdout.readline().strip()
        assert address.startswith("http://127.0.0.1:"), log.read_text()
        api = httpx.Client(base_url=f"{address}api/v1", trust_env=False, timeout=PATIENCE_S)
        simulator = Simulator(load_site(path), broker.port)
        stack.callback(simulator.client.loop_stop)
        stack.callback(simulator.client.disconnect)
        yield simulator, stack.enter_context(api), log
    assert "Traceback" not in log.read_text()


def time_shown(api):
    return datetime.fromisoformat(api.get("/state").json()["at"])


@pytest.mark.long
async def test_each_steps_setpoints_and_heartbeats_arrive_before_its_done(served):
    simulator, api, _ = served
    assert api.get("/ready").status_code == 503
    writes = await simulator.obey_until_done(repeats=True)
    assert [tag for tag, _ in writes[:2]] == ["lift_speed_setpoint", "lift_heartbeat"]
    assert simulator.plant.setpoints() == {"lift": writes[0][1]}

    for _ in range(4):
        assert "lift_heartbeat" in dict(await simulator.step())
        assert time_shown(api) == simulator.plant.now
    assert "hourly" in [api.get(f"/plans/{n}").json().get("reason") for n in (2, 3)]

    wanted = 1 - simulator.plant.setpoints()["lift"]
    hold = {"pump": "lift", "speed": wanted, "end": "2026-03-02T06:00", **OPERATOR}
    assert api.post("/holds", json=hold).status_code == 201
    writes = [write for _ in range(3) for write in await simulator.step()]
    assert ("lift_speed_setpoint", wanted) in writes
    assert simulator.plant.positions()["lift"] == wanted
    assert {command["outcome"] for command in api.get("/commands").json()} <= {
        "confirmed",
        "rejected",
    }
    assert api.get("/state").json()["pumps"][0]["control"] == "following"


@pytest.mark.long
async def test_a_repeated_first_go_is_answered_again_and_does_nothing_twice(served):
    simulator, api, _ = served
    await simulator.obey_until_done(repeats=True)
    await simulator.offer()
    writes = await simulator.obey_until_done()
    assert "lift_speed_setpoint" not in dict(writes)
    assert time_shown(api) == simulator.plant.now
    assert (api.get("/state").json()["plan_id"], len(api.get("/commands").json())) == (1, 1)
    assert "lift_heartbeat" in dict(await simulator.step())


@pytest.mark.long
async def test_a_payload_that_is_no_time_is_logged_and_ignored(served):
    simulator, api, log = served
    await simulator.obey_until_done(repeats=True)
    payloads = [b"noon", b"", b"nan", b"-1", b"1e300", b"\xff\xfe", b"1772409600000"]
    for payload in payloads:
        simulator.say("clock/now", payload)
        simulator.say("clock/go", payload)
    assert "lift_heartbeat" in dict(await simulator.step())
    assert time_shown(api) == simulator.plant.now
    assert log.read_text().count("is ignored; send the seconds since 1970") == 2 * len(payloads)
    assert not [each for each in api.get("/alarms").json() if each["kind"] == "clock"]


def only_opc_ua(text):
    return text.replace("mqtt://", "opc.tcp://").replace('"works/', '"ns=2;s=')


def elsewhere(text):
    return text.replace("127.0.0.1", "broker.invalid")


REFUSALS = pytest.mark.parametrize(
    "topic, edit, says",
    [
        pytest.param("clock/#", str, "is no MQTT topic", id="a bad topic"),
        pytest.param("clock", only_opc_ua, "needs an MQTT connector", id="no MQTT connector"),
        pytest.param("clock", elsewhere, "keeps to loopback", id="not loopback"),
    ],
)


@REFUSALS
def test_a_site_or_topic_that_lockstep_cannot_use_is_named(tmp_path, topic, edit, says):
    with pytest.raises(SiteError, match=says):
        SimulatorClock(load_site(write_site(tmp_path, edit=edit)), topic)


@pytest.mark.long
@REFUSALS
def test_a_lockstep_that_cannot_be_run_is_refused_before_anything_starts(
    tmp_path, topic, edit, says
):
    path = write_site(tmp_path, edit=edit)
    done = waterops("serve", path, "--port", "0", "--lockstep", topic, status=2)
    assert says in done.stderr
    assert done.stdout == "" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "topic", ["", "/", "a/+", "#", "$SYS", "a\nb", "a\0", "é" * 501], ids=range(8)
)
def test_a_topic_that_cannot_be_published_under_is_refused(tmp_path, topic):
    with pytest.raises(SiteError, match="is no MQTT topic"):
        SimulatorClock(load_site(write_site(tmp_path)), topic)
