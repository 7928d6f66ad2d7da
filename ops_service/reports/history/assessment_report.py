"""The report of `waterops assess`: a few lines of text, and a printable page with pictures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from ops_service.reports.history import calibration_report
from ops_service.reports.history.twin_errors import finding_text
from ops_service.reports.page import PLAIN_STYLE, figure_picture, grid, heading, page, paragraph
from ops_service.reports.savings_report import parts_table
from ops_service.savings.assessment import Assessment, Course
from ops_service.site.problems.operating import start_costs
from ops_service.site.site import Site
from simulator_twin.learning.history.calibration import HELD_OUT_SHARE, Calibration
from simulator_twin.learning.values import IN_METRES

MOST_TANKS, MOST_VALUES, MOST_GAUGES = 12, 40, 30
"""In a picture. The tables have all."""
FEW_EVALUATIONS = 50
LIMITS = (
    "The saving comes from one simulated run. Its plant is the learned model, so the service meets "
    "the recorded demands unforeseen, but no error in its model and no fault. Every pump is "
    "taken to be available, unless the site file says that it is out of service. Six days or more "
    "are run as two halves, each from the recorded levels."
)


def assessment_lines(found: Assessment, site: Site) -> list[str]:
    start, end = (f"{at.astimezone(site.zone):%Y-%m-%d %H:%M}" for at in (found.start, found.end))
    share = f" ({found.saving / found.recorded_cost:.1%})" if found.recorded_cost > 0 else ""
    how = {0.0: "estimated", 1.0: "metered"}.get(found.metered_share, "partly estimated")
    lines = [
        f"From {start} to {end}, what really ran cost {found.recorded_cost:,.2f} ({how}).",
        f"With the service in control it would have cost {found.cost:,.2f}, corrected for stored "
        f"water. Saving: {found.saving:,.2f}{share}.",
        f"It made {found.plans} plans, was in control for {found.controlled_share:.0%} of the "
        f"time, and was outside a limit for {found.limit_violation_minutes:,.0f} min "
        f"(the own rules: {found.own_rules_violation_minutes:,.0f}).",
    ]
    if found.limit_violation_minutes > found.own_rules_violation_minutes:
        lines.append(
            "Do not rely on this saving until the limits are kept: `waterops plan pumps` shows "
            "which are hard to keep."
        )
    if any(start_costs(site).values()):
        lines.append("The cost of starts is in neither figure.")
    if site.network.pumps and found.evaluations < FEW_EVALUATIONS:
        lines.append(
            f"A plan had only about {found.evaluations} simulations, so more may be saved: "
            "allow more with --seconds."
        )
    if site.network.pumps and not (found.recorded_cost or site.keys.tariff.has_prices):
        lines.append("Nothing has a price: put your tariff in the site file.")
    return lines


def assessment_report(
    found: Assessment, courses: tuple[Course, Course], calibration: Calibration, site: Site
) -> str:
    with rc_context(PLAIN_STYLE):
        return page(f"Assessment of {site.name}", _sections(found, courses, calibration, site))


def _sections(
    found: Assessment, courses: tuple[Course, Course], calibration: Calibration, site: Site
) -> Iterator[str]:
    yield heading("What would have been saved")
    yield from map(paragraph, assessment_lines(found, site))
    yield parts_table(found.parts)
    yield figure_picture(
        _costs(courses, site), "The energy cost so far, as recorded and with the service"
    )
    if site.network.tanks:
        yield figure_picture(
            _levels(courses, site), "The tanks' levels, as recorded and with the service"
        )
    yield paragraph(LIMITS)
    yield heading("How well the twin fits")
    yield paragraph(
        f"These errors are from the last {HELD_OUT_SHARE:.0%} of the record: before, on the model "
        "as it was given, and after, on the model learned from the part before it."
    )
    yield grid(calibration_report.ERROR_TITLES, calibration_report.error_rows(calibration))
    if names := [n for n in calibration.after.residuals if n in calibration.before.residuals]:
        yield figure_picture(_errors(calibration, names), "Each sensor's error, before and after")
    yield heading("What was learned")
    yield from (paragraph(f"{finding_text(each)}.") for each in found.findings)
    if not found.findings:
        yield paragraph("Neither the model nor a sensor was shown to be wrong.")
    if figure := _factors(calibration):
        yield figure_picture(figure, "The learned factors, with their 90% intervals")
    yield grid(calibration_report.VALUE_TITLES, calibration_report.value_rows(calibration))


def _days(course: Course, first: Course) -> list[float]:
    return [(at - first.times[0]).total_seconds() / 86_400 for at in course.times]


def _costs(courses: tuple[Course, Course], site: Site) -> Figure:
    axes = (figure := Figure(figsize=(8, 3), layout="constrained")).subplots()
    for course, label, colour in zip(courses, ("Recorded", "Service"), ("0.5", "C0"), strict=True):
        axes.plot(_days(course, courses[0]), course.energy_costs, color=colour, label=label)
    axes.set(xlabel="Days", ylabel="Energy cost so far", title=site.name)
    axes.legend(frameon=False)
    return figure


def _levels(courses: tuple[Course, Course], site: Site) -> Figure:
    tanks = site.network.tanks[:MOST_TANKS]
    figure = Figure(figsize=(8, 0.7 + 1.1 * len(tanks)), layout="constrained")
    places = figure.subplots(len(tanks), sharex=True, squeeze=False)[:, 0]
    for k, (tank, axes) in enumerate(zip(tanks, places, strict=True)):
        for course, colour in zip(courses, ("0.5", "C0"), strict=True):
            axes.plot(_days(course, courses[0]), course.levels_m[:, k], color=colour, linewidth=1)
        axes.axhline(site.limits.low_levels_m[k], color="C3", linewidth=0.8, linestyle=":")
        axes.set(
            ylabel=f"{tank.id}, m", ylim=(-0.03 * tank.max_level_m, 1.03 * tank.max_level_m + 0.01)
        )
    figure.legend(
        ["Recorded", "Service", "Low level"], ncols=3, frameon=False, loc="outside upper center"
    )
    places[-1].set_xlabel("Days")
    return figure


def _errors(calibration: Calibration, names: Sequence[str]) -> Figure:
    before, after = (
        np.array([np.abs(side.residuals[name]).mean() + 1e-4 for name in names])
        for side in (calibration.before, calibration.after)
    )
    shown = np.argsort(-before)[:MOST_GAUGES]
    figure = Figure(figsize=(8, 1.2 + 0.2 * len(shown)), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(shown))
    axes.hlines(rows, before[shown], after[shown], color="0.8")
    axes.plot(before[shown], rows, "o", color="0.5", label="Before")
    axes.plot(after[shown], rows, "D", color="C0", markersize=5, label="After")
    axes.set_yticks(rows, [names[k] for k in shown], fontsize=8)
    axes.set(xscale="log", xlabel="Mean error, in m, L/s or kW", ylim=(len(shown), -1))
    least, most = min(before[shown].min(), after[shown].min()), max(before.max(), after.max())
    axes.set_xlim(10 ** np.floor(np.log10(least)), 10 ** np.ceil(np.log10(1.01 * most)))
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    axes.legend(frameon=False)
    return figure


def _factors(calibration: Calibration) -> Figure | None:
    values = [
        v for v in calibration.learner.values() if v.is_informed and v.quantity not in IN_METRES
    ]
    if not (values := values[:MOST_VALUES]):
        return None
    figure = Figure(figsize=(8, 1.2 + 0.2 * len(values)), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(values))
    axes.axvline(1, color="0.5", linewidth=0.8)
    axes.hlines(rows, [each.low for each in values], [each.high for each in values])
    axes.plot([each.value for each in values], rows, "o", markersize=4)
    names = [calibration_report.NAMES[each.quantity].format(each.element) for each in values]
    axes.set_yticks(rows, names, fontsize=8)
    axes.set(xlabel="Relative to the network file", ylim=(len(values), -1))
    return figure
