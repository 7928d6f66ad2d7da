"""Stands in for the people of a burst: the responder, and the crew that finds and repairs it."""

from __future__ import annotations

from datetime import timedelta

import numpy as np

from ops_service.rehearsal.lockstep import Lockstep
from ops_service.rehearsal.simulated_people import CREW, DRIVING, RESPONDER, THINKING
from simulator_twin.leaks.search_area import HEARD_WITHIN_M
from simulator_twin.network.graph.distances import PipeDistances

REPAIRING = timedelta(hours=3)


def listen(loop: Lockstep, pipe: str) -> str | None:
    """The burst pipe that a crew would find by listening at this one now."""
    network, mains = loop.site.network, loop.field.plant.mains
    apart_m = PipeDistances(network).between(np.array([network.links[pipe]]), HEARD_WITHIN_M)[0]
    heard = (leak.pipe for leak in mains.leaks if leak.pipe not in mains.shut)
    return next((each for each in heard if apart_m[network.links[each]] <= HEARD_WITHIN_M), None)


def play_the_crews(loop: Lockstep) -> None:
    """Does what they would have done by now."""
    service, now = loop.service, loop.field.plant.now
    intake = service.incidents
    for task in list(service.crews.open.values()):
        if now < task.at + (REPAIRING if task.work == "repair" else DRIVING):
            continue
        if task.work == "locate" and task.leak_id and task.pipe:
            found = listen(loop, task.pipe)
            intake.steps.repairs.report(task.leak_id, found or task.pipe, bool(found), CREW, "")
        elif task.work != "locate":
            service.crews.close(task.id, CREW, "", done=True)
    for incident in [each for each in intake.register.open.values() if each.trigger == "burst"]:
        for place, step in enumerate(incident.steps):
            is_asked = (step.do, step.state) == ("approve", "active")
            if is_asked and step.started and now >= step.started + THINKING:
                intake.steps.settle(incident.id, place, RESPONDER, "", done=True)
        if incident.cleared and all(step.ended for step in incident.steps):
            intake.move(incident.id, "closed", RESPONDER, "the demand is back to normal")
