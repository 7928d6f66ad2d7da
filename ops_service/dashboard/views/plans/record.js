// Any plan that is on record, beside what then happened, and why it switched its pumps.

import { timeline } from "../../charts/timeline.js";
import { Remote, every, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, live, now } from "../../core/store.js";
import { dayAndClock, ms, when } from "../../core/time.js";
import { amount, money, number, words } from "../../core/units.js";
import { titled } from "../../parts/areas.js";
import { valueText } from "../../parts/devices.js";
import { Pages } from "../../parts/pages.js";
import { planTimeline, timeIn } from "../../parts/plans.js";
import { Reasons, reasonLines } from "../../parts/reasons.js";
import { byStation } from "../../parts/stations.js";
import { levelCharts } from "../../parts/tanks.js";
import { below, card, facts, field, flag, link, row, table, waiting } from "../../parts/widgets.js";

/** @import { Point } from "../../charts/lines.js" */
/** @import { TimelineRow } from "../../charts/timeline.js" */

const remotes = { record: new Remote(), outcome: new Remote() };
const reasons = new Reasons();
const list = new Pages("plans", {}, 12);

/**
 * @param {Api.PlanRecord} record
 * @param {string | null} pump
 * @param {(pump: string) => void} choose
 * @param {string} size
 */
export function reasonsCard(record, pump, choose, size) {
  const found = reasons.read(record, pump);
  const scheduled = record.plan.pumps.filter((each) => each.scheduled).map(({ id }) => [id, id]);
  /** @param {Api.Reason} reason */
  const line = (reason) =>
    row(`${reason.pump} ${reason.at_s}`, [
      when(timeIn(record, reason.at_s)),
      [
        h("b", `${reason.starts ? "Start" : "Stop"} pump ${reason.pump}`),
        reasonLines(reason, record).map((text) => below(text)),
      ],
    ]);
  const own = found?.reasons.filter((each) => !pump || each.pump === pump) ?? [];
  const none = found?.is_working ? "Working them out…" : "No start or stop has a reason on record.";
  return card(
    "Why pumps start and stop",
    { size: `${size} dated` },
    h(
      "div.inline",
      field({
        label: "Reasons for",
        options: [["", "The first and the next few"], ...scheduled],
        value: pump ?? "",
        onchange: (event) => choose(event.target.value),
      }),
    ),
    found ? table(["Time", "What and why"], own.map(line), none) : waiting(reasons.remote),
    found?.is_working && own.length > 0 && below("Working out more…"),
    below(
      "Each line is a simulation of this plan with that one change, as things were known then.",
    ),
  );
}

/** @param {string} size */
export function planListCard(size) {
  const found = list.read(live.counts.plan);
  /** @param {Api.PlanSummary} plan */
  const line = ({ id, start, reason, cost, shortfalls }) =>
    row(id, [
      link(address("plan", { id }), h("span.whole", `Plan ${id}`)),
      [`${when(start)}, ${reason}`, shortfalls > 0 && below(flag("medium", "Breaks a limit"))],
      money(cost),
    ]);
  return card(
    "All plans",
    { size, tools: list.buttons() },
    found ? table(["Plan", "Made", "#Cost"], found.map(line)) : waiting(list.remote),
  );
}

/**
 * @param {Api.PlanRecord} record
 * @param {Api.PlanOutcome} outcome
 * @param {string | null} only
 * @returns {TimelineRow[]}
 */
function runs(record, { running_at_start, switches, until }, only) {
  const rows = Object.entries(running_at_start)
    .filter(([id]) => !only || id === only)
    .map(([id, running]) => {
      const seen = [{ at: record.start, running }, ...switches.filter(({ pump }) => pump === id)];
      const spans = seen.map(({ at, running }, k) => ({
        from: ms(at),
        to: ms(seen[k + 1]?.at ?? until),
        text: running ? "on" : "off",
        look: running ? "on" : "off",
      }));
      return { label: `Pump ${id}`, spans };
    });
  return only ? rows : byStation(rows);
}

/**
 * @param {Api.PlanRecord} record
 * @param {Api.PlanOutcome} outcome
 * @param {string | null} pump
 */
function beside(record, outcome, pump) {
  const { plan } = record;
  const planned = planTimeline(record, pump ? [pump] : undefined);
  const ran = new Map(runs(record, outcome, pump).map((each) => [each.label, each]));
  const rows = planned.rows.flatMap((each) => {
    const spans = ran
      .get(each.label)
      ?.spans.map((s) => (s.look === "on" ? { ...s, look: "ran" } : s));
    return spans ? [each, { label: `${each.label} ran`, spans }] : [each];
  });
  /** @param {Api.Command} each */
  const command = (each) =>
    row(each.id, [
      when(each.at),
      [
        `${titled(each.kind, each.target)}: ${valueText(each, each.value)}`,
        below(words(each.outcome), each.detail && `: ${each.detail}`),
      ],
    ]);
  const span = { from: planned.from, to: planned.to, now: now() };
  /** @param {string} tank */
  const levels = (tank) => {
    /** @type {Point[]} */
    const ahead = (plan.levels_m[tank] ?? []).map((m, k) => [timeIn(record, plan.times_s[k]), m]);
    /** @type {Point[]} */
    const after = (outcome.levels_m[tank] ?? []).map(([at, m]) => [Math.max(ms(at), span.from), m]);
    return [
      { name: "Planned", look: "planned", points: ahead },
      { name: "As it went, estimated", look: "measured", points: after, gap: 46 * 60_000 },
    ];
  };
  const commands = outcome.commands.filter((each) => !pump || each.target === pump);
  return [
    card("Planned and run", { size: "two-thirds tall" }, timeline({ ...planned, rows })),
    card(
      "Its commands",
      { size: "third tall dated" },
      table(["Time", "Command"], commands.map(command), "It gave none."),
    ),
    card("Levels, planned and as they went", { size: "tall" }, levelCharts(span, levels)),
  ];
}

/**
 * @param {number} id
 * @param {string | null} pump
 */
export function planRecordView(id, pump) {
  const record = remotes.record.about(id).read(url(`plans/${id}`));
  const tools = [
    id > 1 && link(address("plan", { id: id - 1 }), "Earlier"),
    id < (live.state.plan_id ?? 0) && link(address("plan", { id: id + 1 }), "Later"),
    link("#plan", "Present plan"),
  ];
  if (!record) return [card(`Plan ${id}`, { tools }, waiting(remotes.record)), planListCard("")];
  const isOver = timeIn(record, record.plan.horizon_s) < now();
  const outcome = remotes.outcome
    .about(id)
    .read(url(`plans/${id}/outcome`), isOver ? "" : every(5));
  const { plan } = record;
  /** @param {string} pump */
  const choose = (pump) => location.replace(address("plan", pump ? { id, pump } : { id }));
  return [
    card(
      `Plan ${id}`,
      { tools },
      facts([
        ["Made", `${dayAndClock(record.start)}, ${record.reason}`],
        outcome && [
          "Next plan made",
          outcome.replaced_at ? dayAndClock(outcome.replaced_at) : "Not yet",
        ],
        [`Planned cost over ${number(plan.horizon_s / 3600)} h`, money(plan.cost)],
        ["Planned energy", amount(plan.energy_kwh, "energy")],
      ]),
      below("Once a later plan takes over, the network follows that one."),
    ),
    reasonsCard(record, pump, choose, "two-thirds capped"),
    planListCard("third capped"),
    outcome ? beside(record, outcome, pump) : waiting(remotes.outcome),
  ];
}
