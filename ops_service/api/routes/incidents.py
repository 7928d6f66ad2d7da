"""Routes for incidents."""

from __future__ import annotations

from typing import Annotated, Literal

from fastapi import APIRouter, Path, Request, Response
from pydantic import Field
from pydantic_core import to_json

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
from ops_service.live.interface.incidents import Closing
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.live.interface.state import IncidentSummary
from ops_service.live.refusals import OrderError
from ops_service.planning.incident_terms import Stage, Trigger
from ops_service.store.incident_records import Evidence, Incident
from ops_service.store.store import LAST_ID, Store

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

    def as_evidence(self, service: ServiceInterface, by: str, why: str) -> Evidence:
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
    leak_id: Annotated[int | None, Field(ge=1, le=LAST_ID, description="The leak of a burst")] = (
        None
    )


class StageOrder(Order):
    stage: Stage
    reopen: Annotated[bool, Field(description="On closing, also lift its isolations")] = False


class StepOrder(Order):
    done: Annotated[bool, Field(description="False skips the step")] = True


@router.get("/incidents", response_model=list[IncidentSummary], responses=problems(429))
async def list_incidents(
    queries: Queries, limit: PageSize = 50, before: Before = LAST_ID
) -> Response:
    return json_response(await queries.read(_summaries_json, limit, before))


def _summaries_json(store: Store, limit: int, before: int) -> bytes:
    return to_json([IncidentSummary.of(each) for each in store.incidents.latest(limit, before)])


@router.post("/incidents", status_code=201, responses=REFUSALS)
async def open_incident(service: Running, sign: Sign, order: IncidentOrder) -> Incident:
    """As from a laboratory result or complaints."""
    by = sign(order.by)
    evidence = [each.as_evidence(service, by, order.why) for each in order.evidence]
    return service.incidents.open(
        order.trigger, order.subject, order.title, evidence, by, order.leak_id
    )


@router.get("/incidents/{incident_id}", responses=problems(404))
async def get_incident(service: Running, incident_id: Number) -> Incident:
    return service.incidents.get(incident_id)


@router.get("/incidents/{incident_id}/closing", responses=problems(404, 409))
async def get_closing(service: Running, incident_id: Number) -> Closing:
    """What closing it now would leave standing."""
    return service.incidents.closing(incident_id)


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
    if not order.why.strip():
        raise OrderError("put the note in `why`")
    return service.incidents.add_note(incident_id, sign(order.by), order.why)


@router.post("/incidents/{incident_id}/proposals", status_code=202, responses=REFUSALS)
async def request_proposal(
    service: Running, sign: Sign, incident_id: Number, order: Order
) -> Incident:
    return service.incidents.request_proposal(incident_id, sign(order.by), order.why)


@router.post("/incidents/{incident_id}/proposals/{proposal_number}/approval", responses=REFUSALS)
async def approve_proposal(
    service: Running, sign: Sign, incident_id: Number, proposal_number: Number, order: Order
) -> Incident:
    """Lets exactly this proposal go out, at the playbook's dispatch step."""
    return service.incidents.approve_proposal(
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
    steps = service.incidents.get(incident_id).steps[step - 1 : step]
    if any(each.do in ("approve", "dispatch") for each in steps):  # skipping one decides too
        authorise(request, "approve_step")
    return service.incidents.settle_step(
        incident_id, step - 1, sign(order.by), order.why, order.done
    )
