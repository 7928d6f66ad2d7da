"""The results of a calibration: as text, and as keys for the site file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ops_service.reports.history.twin_errors import finding_text, unit_of
from ops_service.reports.tables import table
from ops_service.site.proposal.site_file import toml_key, toml_list
from ops_service.store.twin_records import TwinFinding
from simulator_twin.learning.history.calibration import Calibration
from simulator_twin.learning.history.replay import Replayed, mean_absolute_error
from simulator_twin.learning.values import IN_METRES, Quantity

NAMES: dict[Quantity, str] = {
    "pump_delivery": "delivery of pump {}",
    "pump_efficiency": "efficiency of pump {}",
    "tank_area": "area of tank {}",
    "friction": "friction of {}",
    "valve_setting": "setting of valve {}",
    "zone_demand": "demand of {}",
    "level_offset": "offset of {}",
    "pressure_offset": "offset of {}",
    "flow_gain": "gain of {}",
}
VALUE_TITLES = ("Learned", "Value", "90% interval", "")
ERROR_TITLES = ("Held-out mean error", "Before", "After")


def value_rows(calibration: Calibration) -> Iterator[tuple[str, str, str, str]]:
    for each in calibration.learner.values():
        form = "{:+.2f} m" if each.quantity in IN_METRES else "x {:.2f}"
        yield (
            NAMES[each.quantity].format(each.element),
            form.format(each.value),
            f"{each.low:.2f} to {each.high:.2f}",
            "" if each.is_informed else "the record says little of it",
        )


def held_out_errors(calibration: Calibration) -> dict[str, tuple[float, float]]:
    """By what is measured, with its unit: the mean absolute error before and after."""
    sensors, errors = calibration.learner.parameters.sensors, {}

    def add(title: str, before: list[float], after: list[float]) -> None:
        if before and after:
            errors[title] = mean_absolute_error(before), mean_absolute_error(after)

    def ahead(side: Replayed) -> list[float]:
        return [error for own in side.hour_ahead.values() for error, _ in own]

    for measure in dict.fromkeys(sensor.measure for sensor in sensors):
        names = [sensor.name for sensor in sensors if sensor.measure == measure]
        before, after = (
            [r for name in names for r in side.residuals.get(name, ())]
            for side in (calibration.before, calibration.after)
        )
        add(f"{measure}, {unit_of(measure)}", before, after)
    add("level an hour ahead, m", ahead(calibration.before), ahead(calibration.after))
    return errors


def error_rows(calibration: Calibration) -> list[tuple[str, str, str]]:
    errors = held_out_errors(calibration).items()
    return [(title, f"{before:.3f}", f"{after:.3f}") for title, (before, after) in errors]


def calibration_text(calibration: Calibration, findings: Sequence[TwinFinding]) -> str:
    parts = (
        table(VALUE_TITLES, list(value_rows(calibration))),
        table(ERROR_TITLES, error_rows(calibration)),
        "\n".join(map(finding_text, findings)),
    )
    return "\n\n".join(filter(None, parts))


def calibration_keys(calibration: Calibration) -> str:
    """Sections to put in the site file. They cannot hold demands, local friction or valves."""
    model, learner = calibration.plainest_model, calibration.learner
    sections = [
        f"[friction.{toml_key(each.element)}]\nfactor = {min(max(each.value, 0.05), 20):.3f}\n"
        f"pipes = {toml_list(learner.parameters.groups[each.element])}\n"
        for each in learner.values()
        if each.quantity == "friction"
    ]
    for pump in (pump.id for pump in model.network.pumps):
        factors = {"flow_factor": model.flow_factors, "efficiency_factor": model.efficiency_factors}
        wear = min(max(model.pump_wear[pump], -0.5), 0.5)
        sections.append(
            f"[pumps.each.{toml_key(pump)}]\nwear = {wear:.4f}\n"
            + "".join(
                f"{key} = {min(max(each[pump], 0.25), 2):.4f}\n"
                for key, each in factors.items()
                if each.get(pump, 1) != 1
            )
        )
    sections += [
        f"[tanks.{toml_key(tank.id)}]\narea_factor = {min(max(tank.area_factor, 0.2), 5):.4f}\n"
        for tank in model.network.tanks
    ]
    return "\n" + "\n".join(sections)
