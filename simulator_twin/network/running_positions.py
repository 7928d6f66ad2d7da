"""The speeds and settings at which a network file runs its pumps and opens its valves."""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache

from simulator_twin.network.elements import FULLY_OPEN, Network
from simulator_twin.network.inp import pattern_values
from simulator_twin.network.toolkit import EN, Project

ON_OR_OFF = ("pipe", "check_valve", "gpv")


@lru_cache(maxsize=4)
def running_positions(network: Network) -> dict[str, list[float]]:
    """By link that is ever open: its positions other than shut, in rising order.

    They come from its first status, its speed pattern, and the controls and rules.
    """
    p, kinds = Project(network.text), network.link_kinds
    told: list[tuple[int, float]] = list(enumerate(network.initial_positions.tolist()))
    for pump in network.pumps:
        if pattern := int(p.getlinkvalue(pump.link + 1, EN.LINKPATTERN)):
            told[pump.link] = pump.link, 0.0  # the pattern overrides it
            told += [(pump.link, speed) for speed in pattern_values(p, pattern)]
    for k in range(1, p.getcount(EN.CONTROLCOUNT) + 1):
        _, link, setting, _, _ = p.getcontrol(k)
        told.append((link - 1, FULLY_OPEN if setting == EN.SET_OPEN else max(setting, 0.0)))
    for rule in range(1, p.getcount(EN.RULECOUNT) + 1):
        _, thens, elses, _ = p.getrule(rule)
        actions = [p.getthenaction(rule, k) for k in range(1, thens + 1)]
        actions += [p.getelseaction(rule, k) for k in range(1, elses + 1)]
        for link, status, setting in actions:
            told.append((link - 1, FULLY_OPEN if status == EN.R_IS_OPEN else max(setting, 0.0)))
    found = defaultdict(set)
    for link, position in told:
        if position:
            plain = abs(position) if kinds[link] == "pump" else position
            found[link].add(FULLY_OPEN if kinds[link] in ON_OR_OFF else round(plain, 6))
    return {network.link_ids[link]: sorted(each) for link, each in found.items()}


def reactive_links(network: Network) -> list[str]:
    """Those that a rule acts on, or a control that watches a level or a pressure."""
    timers = ((EN.TIMER, 0), (EN.TIMEOFDAY, 0))
    found = {each.link for each in network.controls if each.trigger[:2] not in timers}
    return [network.link_ids[link] for link in sorted(found)]


def usual_open_position(network: Network, link: str) -> float:
    """Where the file has a pipe or valve while it is open. A setting goes before fully open."""
    index = network.links[link]
    if first := float(network.initial_positions[index]):
        return first
    if positions := running_positions(network).get(link):
        return positions[-1]
    if network.link_kinds[index] in ON_OR_OFF:
        return FULLY_OPEN
    return float(Project(network.text).getlinkvalue(index + 1, EN.INITSETTING)) or FULLY_OPEN
