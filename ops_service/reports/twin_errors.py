"""The results of a replay and of a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ops_service.reports.tables import table
from ops_service.site.proposal.site_file import toml_key, toml_list
from ops_service.site.units import UNITS
from simulator_twin.estimation.calibration import FRICTION_SPREAD, WEAR_SPREAD, Calibration
from simulator_twin.estimation.playback import Playback
from simulator_twin.estimation.replay import Replayed, mean_absolute_error
from simulator_twin.estimation.sensors import Sensor

# Both were chosen by judgement.
UNINFORMED_SHARE = 0.7
"""A fitted value that keeps more than this share of its prior spread is marked as little known."""
LEAST_WEAR = 5e-4
"""A smaller fitted wear is not written to the site file."""


def replay_document(found: Replayed, playback: Playback) -> dict[str, Any]:
    ahead = {name: np.array(found.hour_ahead[name]) for name in sorted(found.hour_ahead)}
    return {
        "start": playback.moment(0).isoformat(),
        "end": playback.moment(-1).isoformat(),
        "step_s": playback.step_s,
        "steps_scored": found.steps,
        "twin_accuracy": round(float(np.mean(found.accuracies)), 4) if found.accuracies else None,
        "level_error_1h_m": round(
            float(np.mean([mean_absolute_error(e[:, 0]) for e in ahead.values()])), 4
        )
        if ahead
        else None,
        "persistence_error_1h_m": round(
            float(np.mean([mean_absolute_error(e[:, 1]) for e in ahead.values()])), 4
        )
        if ahead
        else None,
        "sensors": {
            sensor.name: {
                "unit": _unit(sensor.measure),
                "readings": len(residuals),
                "mean_error": round(mean_absolute_error(residuals), 4),
                "bias": round(float(np.mean(residuals)), 4),
                "error_1h": round(mean_absolute_error(ahead[sensor.name][:, 0]), 4)
                if sensor.name in ahead
                else None,
                "rejected": dict(playback.rejected[sensor.name]),
            }
            for sensor in playback.sensors
            if (residuals := found.residuals.get(sensor.name))
        },
        "suspects": [
            {"tag": name, "at": at.isoformat(), "why": why}
            for name, (at, why) in found.suspects.items()
        ],
        "bursts": [
            {
                "zone": b.zone,
                "raised": at.isoformat(),
                "since": b.since.isoformat(),
                "size_lps": round(b.size_lps, 2),
            }
            for at, b in found.bursts
        ],
    }


def replay_text(document: Mapping[str, Any]) -> str:
    rows = [
        (
            name,
            s["unit"],
            s["readings"],
            sum(s["rejected"].values()),
            f"{s['mean_error']:.3f}",
            f"{s['bias']:+.3f}",
            "" if s["error_1h"] is None else f"{s['error_1h']:.3f}",
        )
        for name, s in document["sensors"].items()
    ]
    lines = [
        f"{document['start']} to {document['end']}, in steps of {document['step_s']} s",
        table(("Sensor", "Unit", "Readings", "Rejected", "Mean error", "Bias", "1 h ahead"), rows),
    ]
    if document["twin_accuracy"] is not None:
        lines.append(f"Twin accuracy: {document['twin_accuracy']:.1%}")
    if document["level_error_1h_m"] is not None:
        lines.append(
            f"Tank levels one hour ahead: {document['level_error_1h_m']:.3f} m off on average; "
            f"expecting no change gives {document['persistence_error_1h_m']:.3f}"
        )
    lines += [
        f"Left out from {each['at']}: {each['tag']}, {each['why']}" for each in document["suspects"]
    ]
    lines += [
        f"Burst alarm at {each['raised']}: {each['size_lps']} L/s in {each['zone']}, "
        f"since {each['since']}"
        for each in document["bursts"]
    ]
    return "\n".join(lines)


def held_out_errors(
    calibration: Calibration, sensors: Sequence[Sensor]
) -> dict[str, tuple[float, float]]:
    """By measure: the mean absolute residual before and after."""
    errors = {}
    for measure in dict.fromkeys(sensor.measure for sensor in sensors):
        names = [sensor.name for sensor in sensors if sensor.measure == measure]
        before, after = (
            [r for name in names for r in side.get(name, ())]
            for side in (calibration.before, calibration.after)
        )
        if before and after:
            errors[str(measure)] = (mean_absolute_error(before), mean_absolute_error(after))
    return errors


def calibration_text(calibration: Calibration, sensors: Sequence[Sensor]) -> str:
    def note(doubt: float, prior: float) -> str:
        return "the record says little of it" if doubt > UNINFORMED_SHARE * prior else ""

    fitted = [
        (
            f"friction of {name} ({len(calibration.groups[name])} pipes)",
            f"x {factor:.2f}",
            f"{doubt:.0%}",
            note(doubt, FRICTION_SPREAD),
        )
        for name, (factor, doubt) in calibration.friction.items()
    ]
    fitted += [
        (f"wear of pump {pump}", f"{wear:.1%}", f"{doubt:.1%}", note(doubt, WEAR_SPREAD))
        for pump, (wear, doubt) in calibration.wear.items()
    ]
    errors = [
        (f"{measure}, {_unit(measure)}", f"{before:.3f}", f"{after:.3f}")
        for measure, (before, after) in held_out_errors(calibration, sensors).items()
    ]
    heading = ("Held-out mean error", "Before", "After")
    return table(("Fitted", "Value", "+/-", ""), fitted) + "\n\n" + table(heading, errors)


def calibration_keys(calibration: Calibration) -> str:
    """Sections to put in the site file."""
    sections = [
        f"[friction.{toml_key(name)}]\nfactor = {factor:.3f}\n"
        f"pipes = {toml_list(calibration.groups[name])}\n"
        for name, (factor, _) in calibration.friction.items()
    ]
    sections += [
        f"[pumps.each.{toml_key(pump)}]\nwear = {wear:.4f}\n"
        for pump, (wear, _) in calibration.wear.items()
        if abs(wear) >= LEAST_WEAR
    ]
    return "\n" + "\n".join(sections)


def _unit(measure: str) -> str:
    return next(iter(UNITS.get(measure, [""])))
