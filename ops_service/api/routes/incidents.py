"""Routes for incidents and alarms."""

from __future__ import annotations

from typing import Annotated, Literal

from fastapi import APIRouter, Path, Request, Response
from pydantic import Field

from ops_service.api.dependencies import (
    Before,
    Moment,
    Number,
    Order,
    PageSize,
    Running,
    Sign,
    Strict,
    Why,
    authorise,
    problems,
)
from ops_service.api.off_loop import Queries, json_response
from ops_service.api.views.incidents import IncidentSummary, summaries_json
from ops_service.live.refusals import OrderConflict, OrderError
from ops_service.live.service import Service
from ops_service.planning.incident_terms import Stage, Trigger
from ops_service.store.incident_records import Alarm, Evidence, Incident
from ops_service.store.store import LAST_ID

router = APIRouter()
Id = Annotated[str, Field(max_length=200)]
StepNumber = Annotated[int, Path(ge=1, le=100, description="Counted from 1")]
REFUSALS = problems(400, 404, 409)


class Finding(Strict):
    kind: Literal["sample", "complaint"] = "sample"
    node: Id
    at: Annotated[Moment | None, Field(description="When it was taken or made; default now")] = None
    positive: bool = True
    mg_per_l: Annotated[float, Field(ge=0, le=1e6)] | None = None

    def as_evidence(self, service: Service, by: str, why: str) -> Evidence:
        at = service.site.in_utc(self.at) if self.at else service.clock()
        return Evidence(
            at=at, by=by, text=why, **self.model_dump(include=set(Finding.model_fields) - {"at"})
        )


class FindingOrder(Order, Finding):
    pass


class IncidentOrder(Order):
    trigger: Trigger = "contamination"
    subject: Id = ""
    title: Why = ""
    evidence: Annotated[list[Finding], Field(max_length=100)] = []


class StageOrder(Order):
    stage: Stage
    reopen: Annotated[bool, Field(description="On closing, also lift its isolations")] = False


class StepOrder(Order):
    done: Annotated[bool, Field(description="False skips the step")] = True


class ShelveOrder(Order):
    minutes: Annotated[float, Field(ge=0, le=1440, description="0 takes it off the shelf")]


@router.get("/incidents", response_model=list[IncidentSummary], responses=problems(429))
async def list_incidents(
    queries: Queries, limit: PageSize = 50, before: Before = LAST_ID
) -> Response:
    return json_response(await queries.read(summaries_json, limit, before))


@router.post("/incidents", status_code=201, responses=REFUSALS)
async def open_incident(service: Running, sign: Sign, order: IncidentOrder) -> Incident:
    """As from a laboratory result or complaints."""
    by = sign(order.by)
    evidence = [each.as_evidence(service, by, order.why) for each in order.evidence]
    return service.incidents.open(order.trigger, order.subject, order.title, evidence, by)


@router.get("/incidents/{incident_id}", responses=problems(404))
async def get_incident(service: Running, incident_id: Number) -> Incident:
    return service.incidents.register.get(incident_id)


@router.put("/incidents/{incident_id}/stage", responses=REFUSALS)
async def move_incident(
    service: Running, sign: Sign, incident_id: Number, order: StageOrder
) -> Incident:
    return service.incidents.move(incident_id, order.stage, sign(order.by), order.why, order.reopen)


@router.post("/incidents/{incident_id}/evidence", responses=REFUSALS)
async def add_evidence(
    service: Running, sign: Sign, incident_id: Number, order: FindingOrder
) -> Incident:
    """A sample's result or a complaint. It brings a new ranking and a new proposal."""
    return service.incidents.add_evidence(
        incident_id, order.as_evidence(service, sign(order.by), order.why)
    )


@router.post("/incidents/{incident_id}/notes", responses=REFUSALS)
async def add_note(service: Running, sign: Sign, incident_id: Number, order: Order) -> Incident:
    """`why` goes into the timeline."""
    register = service.incidents.register
    if not order.why.strip():
        raise OrderError("put the note in `why`")
    return register.change(register.get_open(incident_id).id, sign(order.by), f"Note: {order.why}")


@router.post("/incidents/{incident_id}/proposals", status_code=202, responses=REFUSALS)
async def request_proposal(
    service: Running, sign: Sign, incident_id: Number, order: Order
) -> Incident:
    if service.incidents.register.get_open(incident_id).trigger != "contamination":
        raise OrderConflict("only a contamination has proposals; ask for a plan instead")
    text = f"Asked for a new proposal: {order.why}".rstrip(": ")
    incident = service.incidents.register.change(incident_id, sign(order.by), text)
    service.incidents.responder.asked_for.add(incident_id)
    return incident


@router.post("/incidents/{incident_id}/proposals/{proposal_number}/approval", responses=REFUSALS)
async def approve_proposal(
    service: Running, sign: Sign, incident_id: Number, proposal_number: Number, order: Order
) -> Incident:
    """Lets exactly this proposal go out, at the playbook's dispatch step."""
    return service.incidents.responder.approve(
        incident_id, proposal_number, sign(order.by), order.why
    )


@router.post("/incidents/{incident_id}/steps/{step}", responses=REFUSALS)
async def settle_step(
    service: Running,
    sign: Sign,
    request: Request,
    incident_id: Number,
    step: StepNumber,
    order: StepOrder,
) -> Incident:
    """Approves or finishes a step of the playbook, or skips it."""
    steps = service.incidents.register.get(incident_id).steps[step - 1 : step]
    if any(each.do in ("approve", "dispatch") for each in steps):  # skipping one decides too
        authorise(request, "approve_step")
    service.incidents.steps.settle(
        incident_id, step - 1, sign(order.by), order.why, done=order.done
    )
    return service.incidents.register.get(incident_id)


@router.get("/alarms")
async def list_alarms(
    service: Running, history: bool = False, limit: PageSize = 100, before: Before = LAST_ID
) -> list[Alarm]:
    """The current ones, the most pressing first; with `history`, a page of all, newest first."""
    return service.store.alarms.latest(limit, before) if history else service.alarms.current


@router.post("/alarms/{alarm_id}/acknowledgement", responses=problems(404, 409))
async def acknowledge_alarm(service: Running, sign: Sign, alarm_id: Number, order: Order) -> Alarm:
    return service.alarms.acknowledge(alarm_id, sign(order.by), order.why)


@router.put("/alarms/{alarm_id}/shelf", responses=problems(404, 409))
async def shelve_alarm(service: Running, sign: Sign, alarm_id: Number, order: ShelveOrder) -> Alarm:
    return service.alarms.shelve(alarm_id, order.minutes, sign(order.by), order.why)
