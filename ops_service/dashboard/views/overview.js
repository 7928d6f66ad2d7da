// Whether the network is well, what the service will do next and why.

import { timeline } from "../charts/timeline.js";
import { Remote, every, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { address, live, now } from "../core/store.js";
import { duration, when } from "../core/time.js";
import { amount, count, inUnits, money, percent, sentence } from "../core/units.js";
import { NetworkMap, presentValues } from "../map/network-map.js";
import { alarmList, standingAlarms, unshelved } from "../parts/alarms.js";
import { pumpTable } from "../parts/devices.js";
import { MODES, verdictButtons } from "../parts/orders.js";
import {
  comingActions,
  followedPlan,
  latestPlan,
  marginText,
  planTimeline,
  standing,
} from "../parts/plans.js";
import { readingOf, readingText } from "../parts/readings.js";
import { Reasons, reasonFor } from "../parts/reasons.js";
import { hasManyPumps, stationGrid } from "../parts/stations.js";
import { tankGauges } from "../parts/tanks.js";
import { below, card, empty, facts, flag, link, row, table, tile } from "../parts/widgets.js";

const MOST_ACTIONS = 7;
const today = new Remote();
const reasons = new Reasons();
const map = new NetworkMap({
  pick: (element) => element && location.assign(address("map", { [element.of]: element.id })),
});

function wellness() {
  const { incidents, problems, availability, alarms: all } = live.state;
  const alarms = standingAlarms();
  if (!live.connected) return tile("Network", "Unknown", "No connection", "urgent");
  if (incidents.length) {
    const gravest = incidents.find((each) => each.trigger === "contamination");
    const isUrgent = alarms[0]?.priority === "urgent" || gravest;
    return tile(
      "Network",
      count(incidents.length, "incident"),
      sentence(inUnits((gravest ?? incidents[0]).title)),
      isUrgent ? "urgent" : "high",
    );
  }
  if (alarms.length)
    return tile(
      "Network",
      count(alarms.length, "alarm"),
      `The worst is ${alarms[0].priority}`,
      alarms[0].priority,
    );
  if (problems.length)
    return tile("Network", "Needs a look", sentence(inUnits(problems[0])), "medium");
  if (2 * live.state.tags_late > live.state.tag_count)
    return tile("Network", "Unknown", "Most readings are not live", "medium");
  if (availability && availability.share !== 1)
    return tile("Network", "Short of water", "See the rotation", "medium");
  const shelved = all.length - unshelved().length;
  return tile(
    "Network",
    "Normal",
    shelved ? `${count(shelved, "alarm")} shelved` : "No alarms or incidents",
  );
}

function dataHealth() {
  const { connectors, tag_count, tags, tags_with_problems, tags_late, twin_accuracy } = live.state;
  if (!live.connected) return tile("Data", "Unknown", "No connection", "high");
  const bad = Math.max(tags_with_problems, tags.filter((tag) => tag.problem).length);
  const late = Math.max(tags_late, tags.filter((tag) => tag.is_late && !tag.problem).length);
  const down = connectors.filter((each) => !each.connected);
  const good = Math.max(tag_count - bad - late, 0);
  const value = `${good} of ${tag_count} ${late ? "live" : "good"}`;
  if (down.length)
    return tile("Data", value, `Down: ${down.map((each) => each.name).join(", ")}`, "high");
  if (late) return tile("Data", value, `${late} overdue`, good < late ? "high" : "medium");
  return tile("Data", value, `Twin accuracy ${percent(twin_accuracy)}`, bad ? "medium" : null);
}

function tiles() {
  const { mode } = live.state;
  const sums = today.read(url("today"), every(5));
  const least = live.site.lowest_min_pressure_m;
  const isLow = sums?.lowest_pressure_m != null && sums.lowest_pressure_m < least;
  return h(
    "div.tiles",
    wellness(),
    tile("Mode", sentence(mode), MODES[mode]),
    dataHealth(),
    tile(
      "Cost today",
      money(sums?.cost),
      today.error ? "Not up to date" : amount(sums?.energy_kwh, "energy"),
    ),
    mode === "advisory" && sums?.advised_saving != null
      ? tile("Would have saved", money(sums.advised_saving), "Today, by following the plans")
      : tile("Saving today", money(sums?.saving), "Over local rules, by the ledger"),
    tile("Leakage today", amount(sums?.leakage_m3, "volume"), "Estimated"),
    tile(
      "Lowest pressure today",
      amount(sums?.lowest_pressure_m, "pressure"),
      `${isLow ? "Under the limit of" : `The ${least < live.site.min_pressure_m ? "lowest " : ""}limit is`} ${amount(least, "pressure")}`,
      isLow ? "medium" : null,
    ),
  );
}

/** @param {Api.PlanRecord | null} record */
function nextActions(record) {
  const { planning, problems, tasks, holds } = live.state;
  const troubles = problems
    .slice(0, 3)
    .map((text) => h("p", flag("medium", sentence(inUnits(text)))));
  if (!record)
    return [troubles, empty(planning ? "The first plan is being made." : "There is no plan yet.")];
  const found = reasons.read(record);
  /** @param {{ action: Api.Action, at: number, text: string }} coming */
  const line = ({ action, at, text }) =>
    row(`${text} ${at}`, [
      [h("b", when(at)), below(`in ${duration(at - now())}`)],
      [h("b", text), reasonFor(action, record, found).map((why) => below(why))],
    ]);
  /** @param {number} id */
  const status = (id) => {
    const [tone, text] = standing(id);
    return h("p", tone ? flag(tone, text) : text);
  };
  return [
    [...new Set([record.id, live.state.plan_id ?? record.id])]
      .filter((_, k) => !k || live.state.approval)
      .map(status),
    troubles,
    record.plan.shortfalls
      .slice(0, 2)
      .map((each) => h("p", flag("medium", marginText(each, record.start)))),
    holds.length > 0 &&
      h("p", link("#equipment", `${count(holds.length, "hold")} in force or to come`)),
    tasks.length > 0 && h("p", link("#equipment", `${count(tasks.length, "task")} open for crews`)),
    table(
      ["When", "What and why"],
      comingActions(record).slice(0, MOST_ACTIONS).map(line),
      "The plan changes nothing more.",
    ),
  ];
}

function pressures() {
  const tags = live.site.tags.filter((tag) => tag.measure === "pressure");
  return facts(tags.map((tag) => [`Pressure at ${tag.element}`, readingText(readingOf(tag))]));
}

export function overview() {
  const [record, latest] = [followedPlan(), latestPlan()];
  const tools = [
    live.state.mode === "approve" && latest && verdictButtons(latest),
    link("#plan", "Plan"),
  ];
  return [
    tiles(),
    card("Next actions", { size: "next", tools }, nextActions(record)),
    card("Tanks", { size: "levels" }, tankGauges()),
    hasManyPumps()
      ? card("Stations", { size: "pumps", tools: link("#stations", "Schematic") }, stationGrid())
      : card(
          "Pumps and pressures",
          { size: "pumps", tools: link("#equipment", "Equipment") },
          pumpTable({ inFull: false }),
          pressures(),
        ),
    card(
      "Pressure now, estimated",
      { size: "place", tools: link("#map", "Map") },
      map.show("pressure", presentValues()),
    ),
    card(
      "Alarms",
      { size: "troubles", tools: link("#alarms", "All alarms") },
      alarmList("overview", unshelved(), "No alarms."),
    ),
    card(
      "The plan ahead",
      { size: "ahead" },
      record ? timeline(planTimeline(record)) : empty("There is no plan yet."),
    ),
  ];
}
