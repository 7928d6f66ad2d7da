"""Which tags command each device, read it back and keep it on its setpoint."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

from ops_service.planning.devices import Device
from ops_service.site.schema.service import PERMISSIVES
from ops_service.site.schema.site_file import SiteKeys
from ops_service.site.tags import Tag

SETPOINTS = {
    "pump": "speed_setpoint",
    "valve": "valve_setpoint",
    "hydrant": "hydrant_setpoint",
    "isolation": "isolation",
}
FEEDBACKS = {
    "pump": ("speed", "status"),
    "valve": ("valve_position", "status"),
    "hydrant": ("hydrant_flow",),
    "isolation": ("valve_position", "status"),
}


class Wiring:
    def __init__(
        self, keys: SiteKeys, tags: Mapping[str, Tag], pumps: Iterable[str], valves: Iterable[str]
    ) -> None:
        self._keys, self._tags = keys, tags
        self._by_role: dict[tuple[str, str | None], Tag] = {
            (tag.measure, tag.keys.element): tag for tag in [*tags.values()][::-1]
        }
        valves = list(valves)
        self.devices = [
            *(Device("isolation", name) for name in valves if self.tag_for("isolation", name)),
            *(Device("valve", name) for name in valves),
            *(
                Device("hydrant", name)
                for name in (keys.response.hydrants if keys.response else ())
            ),
            *(Device("pump", name) for name in pumps),
        ]

    def tag_for(self, measure: str, element: str | None) -> Tag | None:
        return self._by_role.get((measure, element))

    def setpoint(self, device: Device) -> Tag | None:
        return next(iter(self.setpoints(device)), None)

    def setpoints(self, device: Device) -> list[Tag]:
        """A pump may have a run command beside its speed, or in place of it."""
        measures = [SETPOINTS[device.kind], *["run_command"] * (device.kind == "pump")]
        return [tag for measure in measures if (tag := self.tag_for(measure, device.id))]

    def writes(self, device: Device, value: float) -> list[tuple[Tag, float]]:
        """What carries out a command, in order. A pump is given its speed before it is started,
        and its run command alone stops it: drives refuse a speed under their least.
        """
        *speeds, last = self.setpoints(device)
        if last.measure != "run_command":
            return [(last, value)]
        return [*((tag, value) for tag in speeds if value), (last, float(bool(value)))]

    def permissives(self, device: Device) -> list[Tag]:
        """The contacts that say whether it may be commanded."""
        return self._permissives.get(device.id, []) if device.kind == "pump" else []

    @cached_property
    def _permissives(self) -> dict[str | None, list[Tag]]:
        found: dict[str | None, list[Tag]] = {}
        for tag in self._tags.values():
            if tag.measure in PERMISSIVES and tag.keys.connector:
                found.setdefault(tag.keys.element, []).append(tag)
        return found

    def feedback(self, device: Device) -> Tag | None:
        """What a setpoint is read back from."""
        return next(
            filter(None, (self.tag_for(m, device.id) for m in FEEDBACKS[device.kind])), None
        )

    def is_by_hand(self, device: Device) -> bool:
        return device.kind != "pump" and self.setpoint(device) is None

    def has_latch(self, device: Device) -> bool:
        """It can be isolated remotely, whoever sets its opening."""
        return device.kind == "valve" and self.setpoint(Device("isolation", device.id)) is not None

    @cached_property
    def remote(self) -> list[Device]:
        return [device for device in self.devices if not self.is_by_hand(device)]

    @cached_property
    def heartbeats(self) -> dict[str, list[Device]]:
        """Heartbeat tag to the devices it keeps on their setpoints. A latch needs none."""
        beats = [tag for tag in self._tags.values() if tag.measure.endswith("heartbeat")]
        covered: dict[str, list[Device]] = {tag.name: [] for tag in beats}
        shared = {tag.keys.connector: tag for tag in beats if tag.keys.element is None}
        for device in self.devices:
            if device.kind != "isolation" and (setpoint := self.setpoint(device)):
                own = "hydrant_heartbeat" if device.kind == "hydrant" else "heartbeat"
                if beat := self.tag_for(own, device.id) or shared.get(setpoint.keys.connector):
                    covered[beat.name].append(device)
        return covered

    @cached_property
    def heartbeat_of(self) -> dict[Device, str]:
        return {device: name for name, devices in self.heartbeats.items() for device in devices}

    def companions(self, device: Device) -> list[Device]:
        """The others on its heartbeat. A PLC follows the setpoints of all of them or of none."""
        group = self.heartbeats.get(self.heartbeat_of.get(device, ""), ())
        return [other for other in group if other != device]

    @cached_property
    def _lacks(self) -> dict[Device, str | None]:
        return {each: self._lack(each, self.heartbeat_of.get(each)) for each in self.devices}

    def why_not_writable(self, device: Device) -> str | None:
        """What the site lacks for commanding it."""
        return self._lacks.get(device, f"{device} is left to its own rules")

    def _lack(self, device: Device, beat: str | None) -> str | None:
        setpoint = self.setpoint(device)
        if setpoint is None or (beat is None and device.kind != "isolation"):
            return f"{device} has no {'heartbeat' if setpoint else SETPOINTS[device.kind]} tag"
        if self.feedback(device) is None:
            measures = " or ".join(FEEDBACKS[device.kind])
            return f"{device} has no {measures} tag to read a setpoint back from"
        if setpoint.measure == "run_command":
            own = self._keys.pumps.each.get(device.id)
            slowest, fastest = (own and own.speed_range) or self._keys.pumps.speed_range
            if slowest < fastest:
                return f"{device} has variable speed, and no speed_setpoint tag"
        for name in filter(None, (*(tag.name for tag in self.setpoints(device)), beat)):
            if name not in self._keys.dispatch.writable:
                return f"tag {name} is not listed in dispatch.writable"
        return None
