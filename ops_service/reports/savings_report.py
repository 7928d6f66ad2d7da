"""The ledger of savings, as CSV and as a printable page."""

from __future__ import annotations

from collections.abc import Iterator

from connectors.files.csv_out import as_csv
from ops_service.reports.page import grid, heading, page, paragraph
from ops_service.savings.totals import Parts, Savings, Total
from ops_service.site.site import Site

COLUMNS = (
    "hours", "controlled_hours", "compared_hours",
    "paid", "cost", "baseline_cost", "saving", "saving_low",
    "saving_high", "energy_kwh", "baseline_energy_kwh", "metered_share", "is_estimated",
    "is_provisional",
)  # fmt: skip
PARTS = {
    "cheaper_hours": "Pumping in cheaper hours",
    "less_energy": "Less energy for the same water",
    "peak_charge": "A lower peak charge",
    "leakage": "Less leakage",
    "cheaper_water": "Less or cheaper water from the sources",
}
METHOD = (
    "The baseline is the network file's own rules, simulated on the learned model and on the "
    "demands that the readings imply, with the same pump faults and holds. Hours in which "
    "consumers were cut off, mains were flushed or the network was not seen are compared with "
    "nothing. The interval is a 90% one, from repeating both runs on several models that fit the "
    "readings. It does not cover PLC rules that differ much from the file's."
)


def savings_csv(found: Savings) -> str:
    advice = ("hours", "saving", "saving_low", "saving_high")
    titles = (found.by, *COLUMNS, *PARTS, *(f"advised_{name}" for name in advice))
    rows = (
        (
            each.first_day.isoformat(),
            *(getattr(each, name) for name in COLUMNS),
            *(getattr(each.parts, name) for name in PARTS),
            *(getattr(each.advice, name, "") for name in advice),
        )
        for each in found.periods
    )
    return as_csv(titles, rows)


def savings_report(found: Savings, site: Site) -> str:
    return page(f"Savings at {site.name}", _sections(found, site))


def parts_table(parts: Parts) -> str:
    rows = ((title, f"{getattr(parts, name):,.2f}") for name, title in PARTS.items())
    return grid(("Part", "Saving"), rows)


def _sections(found: Savings, site: Site) -> Iterator[str]:
    if found.start is None or found.end is None:
        yield paragraph("No hour is on record in this time.")
        return
    start, end = (f"{at.astimezone(site.zone):%Y-%m-%d %H:%M}" for at in (found.start, found.end))
    currency = site.keys.tariff.currency or "the tariff's currency"
    yield paragraph(
        f"From {start} to {end}, {found.hours:,.1f} hours are on record. The service was in "
        f"control for {found.controlled_hours:,.1f}, and {found.compared_hours:,.1f} are compared "
        f"with the own rules. Money is in {currency}."
    )
    share = f", or {found.saving / found.baseline_cost:.1%}" if found.baseline_cost > 0 else ""
    yield paragraph(
        f"The cost was {found.cost:,.2f}, against {found.baseline_cost:,.2f} under the own rules. "
        f"The saving is {found.saving:,.2f}{share}, between {found.saving_low:,.2f} and "
        f"{found.saving_high:,.2f}."
    )
    yield paragraph(
        f"{found.paid:,.2f} was paid. Both costs are corrected for the water that the tanks gained "
        f"or lost, at {found.worth_per_m3:.4g} a cubic metre. Of {found.energy_kwh:,.0f} kWh, "
        f"{found.metered_share:.0%} was metered"
        + (", and the rest is estimated by the twin." if found.is_estimated else ".")
    )
    yield heading("Where the saving comes from")
    yield parts_table(found.parts)
    if advice := found.advice:
        yield heading("What following the plans would have saved")
        yield paragraph(
            f"In {advice.hours:,.0f} hours the service only advised. Following one plan a day "
            f"would have saved {advice.saving:,.2f}, between {advice.saving_low:,.2f} and "
            f"{advice.saving_high:,.2f}. This is no part of the saving above."
        )
        yield parts_table(advice.parts)
    yield heading(f"By {found.by}")
    titles = ("From", "Hours", "Cost", "Own rules", "Saving", "90% interval", "Would save", "Note")
    yield grid(titles, ((each.first_day, *_cells(each)) for each in found.periods))
    yield heading("Method")
    yield paragraph(METHOD)


def _cells(each: Total) -> tuple[str, ...]:
    notes = ["estimated"] * each.is_estimated + ["provisional"] * each.is_provisional
    return (
        f"{each.hours:,.0f}",
        *(f"{amount:,.2f}" for amount in (each.cost, each.baseline_cost, each.saving)),
        f"{each.saving_low:,.2f} to {each.saving_high:,.2f}",
        f"{each.advice.saving:,.2f}" if each.advice else "",
        ", ".join(notes),
    )
