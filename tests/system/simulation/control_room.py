"""People and programs that give orders through the HTTP API, and the checks on each answer."""

from datetime import UTC, datetime, timedelta
from functools import cache
from unittest import mock

import httpx
from argon2 import PasswordHasher
from fastapi import FastAPI

from ops_service.api import app
from ops_service.store import accounts
from ops_service.store.records import Hold
from tests.system.simulation import events as e
from tests.system.simulation.sites import APPROVAL_S, MAX_PLAN_AGE_S

PASSWORD = "a long enough password"
TOKENS = {"token": "operator", "viewer": "viewer"}


@cache
def cheap_hash(password):
    return PasswordHasher(time_cost=1, memory_cost=8, parallelism=1).hash(password)


def add_accounts(folder):
    with accounts.editing(folder) as known:
        known.users["person"] = accounts.User(role="operator", password_hash=cheap_hash(PASSWORD))
        for name, role in TOKENS.items():
            known.tokens[name] = accounts.Token(
                role=role, digest=accounts.digest(f"wops_{name}"), created=datetime.now(UTC)
            )


@cache
def _routes():
    """FastAPI takes longer to set up its routes than a history to run, so they are kept."""
    return []


def app_for(service):
    if not (kept := _routes()):
        kept.append(app.make_app(service))
    with mock.patch.object(app, "_with_routes", lambda _: FastAPI()):
        kept[0].state = app.make_app(service).state
    return kept[0]


class ControlRoom:
    def __init__(self, world):
        self.world, self.ledger, self.layout = world, world.ledger, world.layout
        self._client = None

    async def open(self, service):
        transport = httpx.ASGITransport(app_for(service))
        self._client = httpx.AsyncClient(
            transport=transport, base_url="http://127.0.0.1/api/v1", trust_env=False
        )
        if self.world.history.accounts:
            answer = await self._client.post(
                "/session", json={"name": "person", "password": PASSWORD}
            )
            answer.raise_for_status()

    async def get(self, path, **query):
        """None for what is not there."""
        answer = await self._client.get(path, params=query)
        return None if answer.status_code == 404 else answer.raise_for_status().json()

    async def act(self, event):
        await {
            e.Hold: self._hold,
            e.Command: self._command,
            e.Isolate: self._isolate,
            e.Lift: self._lift,
            e.SetMode: self._set_mode,
            e.JudgePlan: self._judge_plan,
            e.CloseTask: self._close_task,
            e.ReportSample: self._report_sample,
            e.ApproveProposal: self._approve_proposal,
            e.ApproveStep: self._approve_step,
            e.CloseIncident: self._close_incident,
        }[type(event)](event)

    async def _order(
        self, method, path, who, body, *, target=None, is_valid=True, needs_person=False
    ):
        """The answer's body, or None if it was refused."""
        world, judge = self.world, self.world.verdicts
        before, written = world.read_state(), len(world.field.log)
        who = self._caller(who)
        headers = {"Authorization": f"Bearer wops_{who}"} if who in TOKENS else {}
        said = {"params": {"by": who}} if method == "DELETE" else {"json": {"by": who, **body}}
        answer = await self._client.request(method, path, headers=headers, **said)
        status, what = answer.status_code, f"{method} {path} {body} by a {who}"
        world.note(f"{what}: {status} {answer.text[:160] * (status >= 400)}")
        judge.require(5, "an order is answered", status < 500, f"{what} got {status}")
        if who == "viewer" or (needs_person and who == "token"):
            judge.require(10, "a forbidden order gets 403", status == 403, f"{what} got {status}")
        elif world.history.accounts:
            is_let_in = status not in (401, 403)
            judge.require(10, "an allowed order is let in", is_let_in, f"{what} got {status}")
        if not is_valid:
            judge.require(5, "an invalid order is refused", status >= 400, f"{what} got {status}")
        if status < 400:
            return answer.json() if answer.content else {}
        after = world.read_state()
        # A write that arrived and then lost its acknowledgement is beyond the service's knowing.
        effects = [
            w
            for w in world.field.log[written:]
            if w.arrived and w.acknowledged and self.layout.tags[w.tag][1] == target
            and not w.tag.endswith("heartbeat")
        ]  # fmt: skip
        effects += {h.id for h in after.holds} - {h.id for h in before.holds}
        effects += [after.mode] * (after.mode != before.mode)
        judge.require(
            5,
            "a refused order has no effect",
            not effects,
            f"{what} got {status}, and yet: {effects}",
        )
        return None

    def _caller(self, who):
        return who if self.world.history.accounts else "person"

    def _aim(self, event):
        device = next((d for d in self.layout.values if d.id == event.target), None)
        body = {
            "kind": device.kind if device else "pump",
            "target": event.target,
            "value": event.value,
        }
        return body, device is not None and 0 <= event.value <= 100

    def _enter(self, hold, who, delay_s, length_s):
        start_s = self.world.clocks.true_s + delay_s
        self.ledger.enter(hold, self._caller(who), start_s, start_s + length_s)

    async def _hold(self, event):
        body, is_valid = self._aim(event)
        start = self.world.read_state().at + timedelta(minutes=event.starts_in_minutes)
        body["end"] = (start + timedelta(minutes=event.minutes)).isoformat()
        if event.starts_in_minutes:
            body["start"] = start.isoformat()
        if hold := await self._order(
            "POST", "/holds", event.who, body, target=event.target, is_valid=is_valid
        ):
            self._enter(
                Hold.model_validate(hold),
                event.who,
                60 * event.starts_in_minutes,
                60 * event.minutes,
            )

    async def _command(self, event):
        body, is_valid = self._aim(event)
        await self._send_command(
            event, {**body, "minutes": event.minutes}, is_valid, 60 * event.minutes
        )

    async def _send_command(self, event, body, is_valid, length_s):
        known = {hold.id for hold in self.world.read_state().holds}
        if await self._order(
            "POST", "/commands", event.who, body, target=event.target, is_valid=is_valid
        ):
            new = [
                h
                for h in self.world.read_state().holds
                if h.id not in known and h.target == event.target
            ]
            self.world.verdicts.require(
                5, "an accepted command is held", new, f"{body} left no hold"
            )
            for hold in new:
                self._enter(hold, event.who, 0, length_s)

    async def _isolate(self, event):
        body = {"kind": "isolation", "target": event.target, "value": event.value}
        if event.route == "commands":
            await self._send_command(event, body, bool(event.value), 0)
        elif hold := await self._order(
            "POST", "/holds", event.who, body, target=event.target, is_valid=bool(event.value)
        ):
            self._enter(Hold.model_validate(hold), event.who, 0, 0)

    async def _lift(self, event):
        now_s = self.world.clocks.true_s
        orders = [o for o in self.ledger.orders.values() if o.end_s > now_s]
        if not orders:
            await self._order("DELETE", "/holds/999", event.who, {}, is_valid=False)
            return
        order = orders[event.nth % len(orders)]
        path, target = f"/holds/{order.id}", order.device.id
        if (
            await self._order(
                "DELETE", path, event.who, {}, target=target, needs_person=order.is_isolation
            )
            is not None
        ):
            self.ledger.lift(order.id, now_s)

    async def _set_mode(self, event):
        if await self._order("PUT", "/mode", event.who, {"mode": event.mode}):
            self.ledger.set_mode(event.mode)

    async def _judge_plan(self, event):
        self.world.look()
        number, ledger = (self.world.state.plan_id or 0) - event.plans_back, self.ledger
        if number not in ledger.plans:
            return
        is_valid = event.verdict == "rejection" or (
            ledger.mode == "approve" and not event.plans_back and number not in ledger.rejected
        )
        if not await self._order(
            "POST", f"/plans/{number}/{event.verdict}", event.who, {}, is_valid=is_valid
        ):
            return
        if event.verdict == "approval":
            too_old_s = ledger.plans[number].start_s + MAX_PLAN_AGE_S
            ledger.approval = number, min(self.world.clocks.true_s + APPROVAL_S, too_old_s)
            ledger.approval_unseen_s = 0
        else:
            ledger.rejected.add(number)
            if ledger.approval and ledger.approval[0] == number:
                ledger.approval = None

    async def _close_task(self, event):
        tasks = [task for task in self.world.read_state().tasks if task.device]
        if not tasks:
            return
        task = tasks[event.nth % len(tasks)]
        path = f"/tasks/{task.id}/{'confirmation' if event.done else 'cancellation'}"
        if await self._order("POST", path, "person", {}):
            device = self.layout.device(task.target)
            self.ledger.task_closed_s[device] = self.world.clocks.true_s
            if event.done:
                value = 100.0 * (not task.value) if task.kind == "isolation" else task.value
                self.ledger.crew_word[device] = value
                if value:
                    self.ledger.isolated_by_crew.discard(device)
                elif self.ledger.isolation(device, self.world.clocks.true_s):
                    self.ledger.isolated_by_crew.add(device)
                self.world.field.send_crew(device, value)

    async def _contamination(self):
        found = [i for i in self.world.read_state().incidents if i.trigger == "contamination"]
        return await self.get(f"/incidents/{found[0].id}") if found else None

    async def _report_sample(self, event):
        sample = {"node": event.node, "mg_per_l": 9}
        if incident := await self._contamination():
            await self._order("POST", f"/incidents/{incident['id']}/evidence", "person", sample)
        else:
            await self._order("POST", "/incidents", "person", {"evidence": [sample]})

    async def _approve_proposal(self, event):
        if (incident := await self._contamination()) and incident["proposal"]:
            key = incident["id"], incident["proposal"]["number"]
            path = "/incidents/{}/proposals/{}/approval".format(*key)
            if await self._order("POST", path, event.who, {}, needs_person=True):
                self.ledger.proposals[key] = self.world.clocks.true_s

    async def _approve_step(self, event):
        if self.world.history.accounts and (incident := await self._contamination()):
            for k, step in enumerate(incident["steps"], 1):
                if step["do"] in ("approve", "dispatch"):
                    path = f"/incidents/{incident['id']}/steps/{k}"
                    await self._order(
                        "POST", path, "token", {"done": event.done}, needs_person=True
                    )

    async def _close_incident(self, event):
        if incident := await self._contamination():
            number, body = incident["id"], {"stage": "closed", "reopen": event.reopen}
            if await self._order(
                "PUT", f"/incidents/{number}/stage", event.who, body, needs_person=True
            ):
                for order in list(self.ledger.orders.values()):
                    if order.incident_id == number and (event.reopen or not order.is_isolation):
                        self.ledger.lift(order.id, self.world.clocks.true_s)
                self.ledger.proposals = {
                    k: at for k, at in self.ledger.proposals.items() if k[0] != number
                }
