// Who did what and why, and every command with its outcome.

import { h } from "../core/dom.js";
import { change, live } from "../core/store.js";
import { clockSeconds, day } from "../core/time.js";
import { inUnits, matcher, words } from "../core/units.js";
import { valueText } from "../parts/devices.js";
import { Pages } from "../parts/pages.js";
import { withPlanLinks } from "../parts/plans.js";
import { below, card, choice, field, flag, quiet, row, table, waiting } from "../parts/widgets.js";

/** @import { Child } from "../core/dom.js" */

/** @type {{ log: "audit" | "command", typed: string }} */
const own = { log: "audit", typed: "" };

/** @param {string} at */
const time = (at) => h("span.whole", quiet(day(at)), " ", clockSeconds(at));

/** @param {Api.Command} command */
function outcome(command) {
  const isFine = ["confirmed", "pending"].includes(command.outcome);
  return [
    isFine ? words(command.outcome) : flag("high", words(command.outcome)),
    command.detail && below(inUnits(command.detail)),
  ];
}

/** @param {Api.AuditEntry} entry */
const subjectOf = ({ event, subject }) =>
  withPlanLinks(event === "plan" ? `plan ${subject}` : subject);

/**
 * A person's words stay as they were written. A bare setting is given its unit.
 * @param {Api.AuditEntry} entry
 */
function detailOf({ by, event, subject, detail }) {
  const device = live.state.devices.find(({ kind, id }) => subject === `${kind} ${id}`);
  let text = by === "waterops" ? inUnits(detail) : detail;
  if (device && /^(command|hold)/.test(event))
    text = text.replace(/\bvalue ([\d.e+-]*\d)/, (_, value) => valueText(device, Number(value)));
  const pump = event.startsWith("command") && live.state.pumps.find(({ id }) => id === subject);
  return h(
    "span",
    { title: text === detail ? null : detail },
    withPlanLinks(text, pump ? pump.id : null),
  );
}

/**
 * @template {Api.PagedRoute} R
 * @typedef {object} Log
 * @property {string} title
 * @property {Pages<R>} pages
 * @property {string[]} headings
 * @property {(entry: Api.PagedRecord<R>) => Child[]} cells
 */

/** @type {{ audit: Log<"audit">, command: Log<"commands"> }} */
const LOGS = {
  audit: {
    title: "Audit log",
    pages: new Pages("audit", {}, 100),
    headings: ["Time", "Who", "Event", "Subject", "Detail"],
    cells: (entry) => [
      time(entry.at),
      entry.by,
      words(entry.event),
      subjectOf(entry),
      detailOf(entry),
    ],
  },
  command: {
    title: "Commands",
    pages: new Pages("commands", {}, 100),
    headings: ["Time", "Who", "Device", "Setting", "Outcome", "Why"],
    cells: (each) => [
      time(each.at),
      each.by,
      `${words(each.kind)} ${each.target}`,
      valueText(each, each.value),
      outcome(each),
      withPlanLinks(each.why, each.pump),
    ],
  },
};

export const auditView = () => (own.log === "audit" ? logCard(LOGS.audit) : logCard(LOGS.command));

/**
 * @template {Api.PagedRoute} R
 * @param {Log<R>} log
 */
function logCard({ title, pages, headings, cells }) {
  const entries = pages.read(live.counts[own.log]);
  const fits = matcher(own.typed);
  /** @param {object} entry */
  const matches = (entry) => fits(...Object.values(entry));
  /** @type {[typeof own.log, string][]} */
  const logs = [
    ["audit", LOGS.audit.title],
    ["command", LOGS.command.title],
  ];
  return card(
    title,
    {
      key: "log",
      size: "stacked",
      tools: [choice("Log", logs, own.log, (log) => change(own, { log })), pages.buttons()],
    },
    h(
      "div.inline",
      field({
        label: "Find on this page",
        type: "search",
        value: own.typed,
        oninput: (event) => change(own, { typed: event.target.value }),
      }),
    ),
    entries
      ? table(
          headings,
          entries.filter(matches).map((entry) => row(`${own.log} ${entry.id}`, cells(entry))),
          "No entries.",
        )
      : waiting(pages.remote),
  );
}
