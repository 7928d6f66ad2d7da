// The ledger: what was paid, against what the local rules would have cost.

import { Remote, every, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { change, now } from "../core/store.js";
import { DAY, dayAndClock, toField } from "../core/time.js";
import { amount, money, number, percent } from "../core/units.js";
import {
  below,
  card,
  choice,
  empty,
  facts,
  link,
  row,
  table,
  tile,
  waiting,
} from "../parts/widgets.js";

/** @typedef {"day" | "week" | "month"} Period */

/** @type {{ by: Period }} */
const own = { by: "day" };
const ledger = new Remote();

/** @type {[Period, string][]} */
const PERIODS = [
  ["day", "31 days"],
  ["week", "A year by week"],
  ["month", "All by month"],
];
const DAYS_SHOWN = { day: 30, week: 364, month: 0 };

/** @type {[keyof Api.Parts, string][]} */
const PARTS = [
  ["cheaper_hours", "Pumping in cheaper hours"],
  ["less_energy", "Less energy for the same water"],
  ["peak_charge", "A lower peak charge"],
  ["leakage", "Less leakage"],
  ["cheaper_water", "Less or cheaper water"],
];

/** @param {{ saving_low: number, saving_high: number }} total */
const interval = (total) => `${money(total.saving_low)} to ${money(total.saving_high)}`;

/** @param {Api.Parts} parts */
const partFacts = (parts) => facts(PARTS.map(([name, title]) => [title, money(parts[name])]));

/** @param {Api.Savings} total */
function tiles(total) {
  const { advice, baseline_cost, saving } = total;
  const energy = total.is_estimated
    ? `${percent(total.metered_share)} metered, the rest estimated`
    : "Metered";
  return h(
    "div.tiles",
    tile("Saved", money(saving), `90% interval ${interval(total)}`),
    tile(
      "Share saved",
      percent(baseline_cost > 0 ? saving / baseline_cost : null, 1),
      "Of the local rules' cost",
    ),
    tile("Cost", money(total.cost), "Corrected for stored water"),
    tile("Local rules", money(baseline_cost), "Simulated on the same demands"),
    tile("Energy", amount(total.energy_kwh, "energy"), energy),
    tile(
      "In control",
      `${number(total.controlled_hours)} h`,
      `Of ${number(total.hours)} h on record`,
    ),
    advice &&
      tile(
        "Would have saved",
        money(advice.saving),
        `By following the advice: ${interval(advice)}`,
      ),
  );
}

/** @param {Api.PeriodTotal} each */
function periodRow(each) {
  const notes = [each.is_estimated && "estimated", each.is_provisional && "provisional"];
  return row(each.first_day, [
    [each.first_day, below(notes.filter(Boolean).join(", "))],
    number(each.hours),
    money(each.cost),
    money(each.baseline_cost),
    [h("b", money(each.saving)), below(interval(each))],
    each.advice ? [money(each.advice.saving), below(interval(each.advice))] : "–",
  ]);
}

export function savingsView() {
  const days = DAYS_SHOWN[own.by];
  const from = days ? `${toField(now() - days * DAY).slice(0, 10)}T00:00` : null;
  const query = { by: own.by, from };
  const total = ledger.about(own.by).read(url("savings", query), every(20));
  const tools = [
    choice("Period", PERIODS, own.by, (by) => change(own, { by })),
    link(url("savings.csv", query), "CSV"),
    link(url("savings/report", query), "Printable report"),
  ];
  if (!total?.end) {
    const nothing = total ? empty("The first hour is entered when it has ended.") : waiting(ledger);
    return card("Ledger", { size: "stacked", tools }, nothing);
  }
  return [
    tiles(total),
    card(
      "Ledger",
      { size: "stacked", tools },
      h("p", `Up to ${dayAndClock(total.end)}.`, ledger.error && " It is not up to date."),
      table(
        ["From", "#Hours", "#Cost", "#Local rules", "#Saved", "#Would have saved"],
        [...total.periods].reverse().map(periodRow),
      ),
    ),
    card("Where the saving comes from", {}, partFacts(total.parts)),
    total.advice && card("What the advice would have saved", {}, partFacts(total.advice.parts)),
  ];
}
