// What the twin has learned: where the model is wrong, which sensors are, and its versions.

import { Remote, every, post, put, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { live } from "../core/store.js";
import { dayAndClock } from "../core/time.js";
import { amount, inUnits, money, number, percent, sentence } from "../core/units.js";
import { confirmOrder } from "../parts/confirm.js";
import {
  below,
  card,
  link,
  orderButton,
  quiet,
  row,
  table,
  tile,
  waiting,
} from "../parts/widgets.js";

const learning = new Remote();
const versions = new Remote();

/** @type {Record<string, [name: string, quantity?: string]>} */
const QUANTITIES = {
  pump_delivery: ["Delivery of pump"],
  pump_efficiency: ["Efficiency of pump"],
  tank_area: ["Area of tank"],
  friction: ["Friction of"],
  valve_setting: ["Error in the setting of valve", "pressure"],
  zone_demand: ["Demand of"],
  level_offset: ["Offset of", "level"],
  pressure_offset: ["Offset of", "pressure"],
  flow_gain: ["Gain of"],
};

/** @param {Api.LearnedValue} each */
function valueRow(each) {
  const [name, quantity] = QUANTITIES[each.quantity] ?? [each.quantity];
  /** @param {number} value */
  const shown = (value) => (quantity ? amount(value, quantity, 2) : percent(value));
  return row(`${each.quantity} ${each.element}`, [
    `${name} ${each.element}`,
    shown(each.value),
    `${shown(each.low)} to ${shown(each.high)}`,
    !each.is_informed && quiet("The readings say little of it"),
  ]);
}

/** @param {Api.TwinFinding} each */
const findingRow = (each) =>
  row(`${each.kind} ${each.element}`, [
    each.subject === "model" ? "The model" : "A sensor",
    [sentence(inUnits(each.text)), each.since && below(`Since ${dayAndClock(each.since)}`)],
    each.cost_per_year ? `About ${money(each.cost_per_year)}` : "–",
  ]);

/** @param {boolean} frozen */
function setFrozen(frozen) {
  confirmOrder({
    title: frozen ? "Freeze the model" : "Let the model learn",
    text: frozen
      ? "Plans go on using the model as it is now. Nothing more is learned until it is resumed."
      : "The model is corrected by the readings again.",
    verb: frozen ? "Freeze" : "Resume",
    send: (order) => put("twin/learning", { ...order, frozen }),
    done: frozen ? "The model is frozen" : "The model is learning",
  });
}

function reset() {
  confirmOrder({
    title: "Forget what was learned",
    text: "Plans return to the site file's model at once. Earlier versions stay on record.",
    verb: "Reset",
    isGrave: true,
    send: (order) => post("twin/reset", order),
    done: "The model is the site file's",
  });
}

export function twinView() {
  const twin = learning.read(url("twin"), `${every(20)} ${live.counts.audit}`);
  if (!twin) return card("Findings", {}, waiting(learning));
  const isFrozen = twin.state === "frozen";
  const unless = twin.state === "off" && "The site file has switched learning off.";
  const tools = [
    link(url("twin/model.inp"), "Corrected network file"),
    orderButton(isFrozen ? "Resume" : "Freeze", () => setFrozen(!isFrozen), { unless }),
    orderButton("Reset", reset, { unless }),
  ];
  const doubts = Object.entries(twin.doubted).map(([tag, why]) =>
    row(tag, ["Not yet known", `Tag ${tag} ${why}`, "–"]),
  );
  const earlier = versions.read(url("twin/versions"), twin.version);
  return [
    h(
      "div.tiles",
      tile("Model", sentence(twin.state), sentence(twin.detail ?? "From the live readings")),
      tile(
        "In use",
        twin.version && twin.hours_learned ? `Version ${twin.version}` : "The site file's",
        `${number(twin.hours_learned)} h learned`,
      ),
      tile("Twin accuracy", percent(live.state.twin_accuracy), "Readings near the prediction"),
    ),
    card(
      "Findings",
      { tools },
      table(
        ["What is wrong", "Finding", "#Cost a year"],
        [...twin.findings.map(findingRow), ...doubts],
        "Neither the model nor a sensor is known to be wrong.",
      ),
    ),
    card(
      "Learned values, against the network file",
      { size: "stacked" },
      table(["Quantity", "#Value", "#90% interval", "Note"], twin.values.map(valueRow)),
    ),
    card(
      "Latest versions",
      {},
      earlier
        ? table(
            ["#Version", "Time", "Who", "Why"],
            earlier.map((each) =>
              row(each.id, [String(each.id), dayAndClock(each.at), each.by, sentence(each.why)]),
            ),
          )
        : waiting(versions),
    ),
  ];
}
