// What a shutdown takes and does, for an incident and for a what-if alike.

import { h } from "../core/dom.js";
import { amount, count, number, inUnits, sentence } from "../core/units.js";
import { effectsOf } from "../map/leak-layer.js";
import { below, flag, row, table } from "./widgets.js";

/** @import { Child } from "../core/dom.js" */

const MOST_NAMED = 6;

/** @param {string[]} names */
const some = (names) =>
  names.slice(0, MOST_NAMED).join(", ") +
  (names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "");

/** @param {Api.Affected} affected */
const people = (affected) =>
  affected.consumers.length ? `about ${number(affected.people)} people` : "nobody";

/** @param {Api.Affected} affected */
const who = (affected) => [
  sentence(people(affected)),
  affected.consumers.length > 0 && below(`at ${some(affected.consumers)}`),
  affected.priority.length > 0 && flag("high", `Priority: ${affected.priority.join(", ")}`),
];

/** @param {Api.Effects} effects */
function tanks({ tanks_last_hours }) {
  const emptied = Object.entries(tanks_last_hours).filter(([, hours]) => hours !== null);
  return emptied.length
    ? emptied.map(([id, hours]) => h("div", flag("high", `${id} after ${number(hours, 1)} h`)))
    : "None";
}

/** @param {Api.Shutdown} shutdown */
export function shutdownSummary(shutdown) {
  const { pipe, valves, cut_off, sources_inside } = shutdown;
  const low = effectsOf(shutdown)?.low_pressure;
  const priority = [...cut_off.priority, ...(low?.priority ?? [])];
  return [
    sources_inside.length
      ? `The known valves cannot isolate pipe ${pipe}: the outlets of ${some(sources_inside)} must be shut as well as ${count(valves.length, "valve")}.`
      : `To isolate pipe ${pipe}, shut ${count(valves.length, "valve")}.`,
    `That cuts off ${people(cut_off)}${low?.consumers.length ? `, and puts ${people(low)} under their pressure` : ""}.`,
    priority.length > 0 && `Priority consumers: ${priority.join(", ")}.`,
  ]
    .filter(Boolean)
    .join(" ");
}

/**
 * @param {Api.Shutdown} shutdown
 * @param {(valve: string) => Child} stuckButton
 */
export function shutdownBody(shutdown, stuckButton) {
  const { valves, stuck, pumps_to_stop, notices } = shutdown;
  /** @type {[string, Api.Effects | null | undefined][]} */
  const known = [
    ["Pumps as now", shutdown.unanswered],
    ["With a new plan", shutdown.replanned],
  ];
  const ways = known.flatMap(([name, effects]) => (effects ? [{ name, effects }] : []));
  /** @param {string} name @param {(effects: Api.Effects) => Child} cell */
  const line = (name, cell) => row(name, [name, ...ways.map(({ effects }) => cell(effects))]);
  return [
    h("p.lead", shutdownSummary(shutdown)),
    pumps_to_stop.length > 0 &&
      h("p", flag("high", `Stop these pumps first: ${pumps_to_stop.join(", ")}.`)),
    stuck.length > 0 && h("p", `It reaches past ${stuck.join(", ")}, which will not shut.`),
    table(
      ["Valve", "On", "At", "(Orders)"],
      valves.map(({ name, link, node }) => row(name, [name, link, node, stuckButton(name)])),
      "No valve is known.",
    ),
    ways.length > 0 &&
      table(
        [
          `Over ${number(shutdown.hours, shutdown.hours % 1 ? 1 : 0)} h`,
          ...ways.map((w) => w.name),
        ],
        [
          line("Cut off", () => who(shutdown.cut_off)),
          line("Low pressure", (effects) => who(effects.low_pressure)),
          line("Tanks that empty", tanks),
          line("Not served", (effects) => amount(effects.unserved_m3, "volume")),
        ],
      ),
    notices.map((notice) => h("p.quiet", `${sentence(inUnits(notice))}.`)),
  ];
}
