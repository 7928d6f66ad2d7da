"""What a valid site may still have wrong: things that would stop it planning or dispatching."""

from __future__ import annotations

from collections.abc import Iterator

from ops_service.planning.devices import Device
from ops_service.planning.margins import level_margins, pressure_margins
from ops_service.site.playbooks import playbooks
from ops_service.site.price_source import price_source
from ops_service.site.problems.operating import operating_limits
from ops_service.site.problems.planning import offline_start
from ops_service.site.review.zones import zone_warnings
from ops_service.site.site import MOST_TWIN_SENSORS, Site
from ops_service.site.topics import topic_of
from ops_service.site.twin_setup import make_twin
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import DAY_S
from simulator_twin.network.graph.topology import find_bypasses
from simulator_twin.network.running_positions import running_positions


def warnings(site: Site) -> Iterator[str]:
    keys, network = site.keys, site.network
    make_twin(site)  # reads the weather and the holidays
    day = Engine(site.model).run([], DAY_S)
    for margin in (*level_margins(day, site.limits), *pressure_margins(day, site.limits)):
        if margin.amount < 0:
            yield f"under the network's own rules, which the PLCs fall back to, {margin.text}"
    for source in operating_limits(site, offline_start(site), 0).sources:
        if text := source.backflow_notice(day):
            yield f"in a day under the network's own rules, {text}"
    for pump, pipe in find_bypasses(network).items():
        if pump not in keys.pumps.bypasses and pump in site.pump_rules:
            yield (
                f"the file's controls shut pipe {pipe} while pump {pump} runs; "
                f'add "{pump}" = "{pipe}" to pumps.bypasses'
            )
    told = running_positions(network)
    for pump, rules in site.pump_rules.items():
        if (speed := told.get(pump, [0.0])[-1]) > rules.fastest + 1e-3:
            yield (
                f"the network file runs pump {pump} at a speed of {speed:g}, but plans may use "
                f"{rules.fastest:g} at most; set its speed_range"
            )
    price_source(site)  # reads the secrets of its address
    priced = keys.tariff.has_prices or any(any(p.prices_per_kwh) for p in network.pumps)
    if network.pumps and not priced:
        yield "electricity has no price, so plans will only use the least energy; set tariff.hourly"
    playbooks(site)
    yield from zone_warnings(site)
    if not keys.connectors:
        yield "there are no [connectors], so the site can be planned for but not served"
        return
    if spare := len(site.sensors) - len(site.twin_sensors):
        yield f"the twin follows at most {MOST_TWIN_SENSORS} gauges; {spare} more are only recorded"
    for tank in network.tanks:
        if site.tag_for("level", tank.id) is None:
            yield (
                f"tank {tank.id} has no level tag; "
                "dispatch stops when its estimate is too uncertain"
            )
    for pump, rules in site.pump_rules.items():
        if why := site.wiring.why_not_writable(Device("pump", pump)):
            yield f"{why}, so it is planned but never commanded; mend that, or set its own_rules"
        elif rules.slowest < rules.fastest and site.tag_for("speed", pump) is None:
            yield (
                f"pump {pump} has variable speed but no speed tag, so only on and off are read back"
            )
    for device in site.wiring.remote:
        if device.kind != "pump" and (why := site.wiring.why_not_writable(device)):
            yield f"{why}, so it is never commanded; mend that, or work it by hand"
    unwired = filter(site.wiring.is_by_hand, site.wiring.devices)
    if by_hand := [str(each) for each in unwired if not site.wiring.has_latch(each)]:
        more = f" and {len(by_hand) - 5} more" * (len(by_hand) > 5)
        yield f"{', '.join(by_hand[:5])}{more}: with no setpoint tag, crews are asked to work these"
    yield from _unwatched(site)


def _unwatched(site: Site) -> Iterator[str]:
    watched = {tag.keys.connector for tag in site.tags.values() if tag.measure == "watchdog"}
    silent: dict[str, str] = {}
    for name, tag in site.tags.items():
        keys = site.keys.connectors.get(source := tag.keys.connector or "")
        if keys and keys.scheme != "opc.tcp" and source not in watched:
            topic = topic_of(keys, tag.keys)
            if topic.changes_only and not topic.online_topic:
                silent.setdefault(source, name)
    for source, name in silent.items():
        yield (
            f"connector {source} has no watchdog tag and no online_topic, so a value that is sent "
            f"only when it changes, such as {name}, goes stale while it is steady"
        )
