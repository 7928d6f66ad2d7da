"""The real service, API and simulated plant on a stepped clock, joined without sockets."""

import asyncio
import contextlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import httpx

from connectors.field import Connector, WriteError
from ops_service.api.app import make_app
from ops_service.api.auth import Authenticator
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.live.service import Service
from ops_service.live.workers.request_worker import RequestWorker
from ops_service.rehearsal.field_servers import Field
from ops_service.site.load import load_site
from ops_service.store import accounts
from tests.support.basics import MONDAY
from tests.support.control.planner import Planner
from tests.support.rig import OPERATOR, get

MORNING = MONDAY + timedelta(hours=8)
_apps = []


def hours(count):
    return timedelta(hours=count)


def _app_for(service):
    """Setting up the routes takes longer than most tests, so one application serves them all."""
    if not _apps:
        _apps.append(make_app(service))
    state = _apps[0].state
    state.service, state.queries = ServiceInterface(service), RequestWorker(service.store)
    state.authenticator = Authenticator(
        service.folder, service.journal, service.site.keys.api.session_hours
    )
    return _apps[0]


class Link(Connector):
    """The service's connector and the field's server in one."""

    def __init__(self, name, deliver, clock, bench):
        super().__init__(name, deliver, clock)
        self._bench, self.is_hung = bench, False
        self.mend()

    def cut(self):
        self.connected, self.problem = False, "the cable is cut"

    def mend(self):
        self.connected, self.problem = True, None

    async def _session(self):
        await asyncio.Event().wait()

    async def publish(self, readings):
        for reading in readings if self.connected else ():
            self._deliver(reading)

    async def write(self, write):
        if self.is_hung:
            await asyncio.Event().wait()
        if not self.connected:
            raise WriteError("the cable is cut")
        await self._bench.receive(write.tag, write.value)


class Bench:
    def __init__(self, folder, site, start, step_s, planner):
        self.folder, self.site, self.step_s, self.planner = folder, site, step_s, planner
        self.field = Field(site, start)
        self.plant, self.field.tamper = self.field.plant, self._spoil
        self.writes = []
        """The plant's time, the tag and the value of each write that has reached a PLC."""
        self.spoilt = {}
        """By tag: what becomes of each of its readings. None is silence."""
        self.clock_error = timedelta(0)
        """Of the service's clock and the field's, as when their time server is wrong."""
        self.service = self.api = None
        self._running = contextlib.AsyncExitStack()

    async def start(self, mode=None, has_monotonic=True):
        def connect(site, deliver, clock):
            self.links = {name: Link(name, deliver, clock, self) for name in site.keys.connectors}
            self.field.servers = self.links
            return self.links

        service = self.service = Service(
            self.site,
            self.folder,
            lambda: self.plant.now + self.clock_error,
            mode,
            (lambda: self.plant.now.timestamp()) if has_monotonic else None,
            connect,
        )
        service.cycle.workers = service.incidents.responder.workers = self.planner
        service.what_ifs.workers = self.planner
        self.field.follow_repairs(service.leakage.register)
        service.settle_s = 1e-9  # a read-back comes with its write, or not at all
        await self._running.enter_async_context(service.running(by_itself=False))
        transport = httpx.ASGITransport(_app_for(service))
        self.api = await self._running.enter_async_context(
            httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1/api/v1")
        )
        await self.react()

    async def stop(self):
        self.field.servers = {}
        await self._running.aclose()

    async def react(self):
        """A scan of the plant, and all that the service does about it."""
        await self.field.publish()
        await self.service.react()

    async def run(self, minutes):
        async for _ in self.steps(minutes):
            pass

    async def steps(self, minutes):
        """Yields after the service has reacted to each step of the clock."""
        for _ in range(-(-60 * minutes // self.step_s)):
            hour = self.plant.now.hour
            await self.drift(self.step_s / 60)
            if self.plant.now.hour != hour:
                await self.service.on_the_hour()
            await self.service.react()
            yield self.plant.now

    async def until(self, condition, minutes):
        async for _ in self.steps(minutes):
            if condition():
                return
        raise AssertionError(f"it did not happen in {minutes} min")

    async def drift(self, minutes):
        """The plant goes on, and the service does not tick."""
        await self.field.advance(self.plant.now + timedelta(minutes=minutes))

    async def receive(self, tag, value):
        self.writes.append((self.plant.now, tag, value))
        if self.field.receive(tag, value):
            await self.field.publish()

    def _spoil(self, reading):
        reading = replace(reading, at=reading.at + self.clock_error)
        if reading.tag not in self.spoilt:
            return reading
        return self.spoilt[reading.tag] and self.spoilt[reading.tag](reading)

    # The plant

    def written(self, tag, since=MONDAY):
        return [value for at, name, value in self.writes if name == tag and at >= since]

    def is_on(self, link):
        """Whether a pump really runs, or a valve is really open."""
        return bool(self.plant.positions()[link])

    def follows(self, link):
        """The setpoint that its PLC obeys, or None while it is on its own rules."""
        return self.plant.setpoints().get(link)

    def level(self, tank):
        names = [each.id for each in self.site.network.tanks]
        return float(self.plant.levels_m()[names.index(tank)])

    def at_panel(self, link, **state):
        """Sets `hand` or `latched` at the PLC."""
        with self.plant.plc(link) as plc:
            for name, value in state.items():
                setattr(plc, name, value)

    def is_latched(self, valve):
        with self.plant.plc(valve) as plc:
            return plc.latched

    def misread(self, tag, **fields):
        self.spoilt[tag] = lambda reading: replace(reading, **fields)

    # The API

    async def get(self, path, **query):
        return await get(self.api, path, **query)

    async def send(self, method, path, expect, headers=None, **body):
        said = {"params": OPERATOR} if method == "DELETE" else {"json": OPERATOR | body}
        answer = await self.api.request(method, path, headers=headers, **said)
        assert answer.status_code == expect, answer.text
        return answer.json() if answer.content else None

    async def hold(self, kind, target, value, minutes=240, expect=201, headers=None):
        end = self.service.clock() + timedelta(minutes=minutes)
        body = {"kind": kind, "target": target, "value": value, "end": end.isoformat()}
        answer = await self.send("POST", "/holds", expect, headers, **body)
        await self.react()
        return answer

    async def isolate(self, valve):
        return await self.hold("isolation", valve, 1)

    async def lift(self, hold):
        await self.send("DELETE", f"/holds/{hold['id']}", 204)
        await self.react()

    async def set_mode(self, mode):
        await self.send("PUT", "/mode", 200, mode=mode)
        await self.react()

    async def replan(self, **wishes):
        self.planner.wishes |= wishes
        await self.send("POST", "/plans", 202)
        await self.react()

    async def shown(self, name):
        """A pump, valve or hydrant as the page has it."""
        state = await self.get("/state")
        return next(each for each in state["pumps"] + state["devices"] if each["id"] == name)

    async def alarms(self, kind):
        """The texts of those that stand, by subject."""
        standing = (each for each in await self.get("/alarms") if not each["cleared"])
        return {each["subject"]: each["text"] for each in standing if each["kind"] == kind}

    async def tasks(self):
        """What crews are asked to set each device to."""
        tasks = await self.get("/tasks")
        return {task["target"]: task["value"] for task in tasks if task["target"]}

    async def commands(self, target):
        """Oldest first."""
        found = await self.get("/commands", limit=1000)
        return [each for each in reversed(found) if each["target"] == target]

    def token(self, role="operator"):
        """The headers of a program. From now on, a caller without any is refused."""
        secret = accounts.new_secret(accounts.TOKEN_PREFIX)
        with accounts.editing(self.folder) as known:
            known.tokens[f"{role}-program"] = accounts.Token(
                role=role, digest=accounts.digest(secret), created=datetime.now(UTC)
            )
        return {"Authorization": f"Bearer {secret}"}


def site_of(folder, works, mode="automatic", step_s=300):
    path = folder / "site.toml"
    path.write_text(works.text(mode, step_s), encoding="utf-8")
    return load_site(path)


@contextlib.asynccontextmanager
async def benches(folder):
    """Yields the function that sets a bench up and starts it."""
    made = []

    async def make(
        works, plan=None, *, mode="automatic", start=MORNING, step_s=300, levels=None, fails=False,
        before=None, has_monotonic=True,
    ):  # fmt: skip
        """`works` may be a site file. `before` is called with the bench, ahead of the start."""
        is_file = not hasattr(works, "connectors")
        site = load_site(works) if is_file else site_of(folder, works, mode, step_s)
        made.append(bench := Bench(folder, site, start, step_s, Planner(plan, fails)))
        for tank, level_m in (levels or {}).items():
            bench.plant.set_level(tank, level_m)
        if before:
            before(bench)
        await bench.start(has_monotonic=has_monotonic)
        return bench

    try:
        yield make
    finally:
        for bench in made:
            await bench.stop()
