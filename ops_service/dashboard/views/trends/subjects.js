// Gathers the stored series by what they are about, so that a tank's measured, estimated and
// planned levels share one chart.

import { live } from "../../core/store.js";
import { quantityOf, sentence, words } from "../../core/units.js";
import { titled } from "../../parts/areas.js";
import { isOnLink } from "../../parts/readings.js";
import { tankLimits } from "../../parts/tanks.js";

/** @type {Record<string, string>} */
const PLACES = { tank: "node", hydrant: "node", pump: "link", valve: "link" };
const STEPPED = ["status", "available", "auto", "fault", "valve_position", "trip"];

/** @import { Limit } from "../../charts/lines.js" */
/** @import { Place } from "../../parts/areas.js" */

/**
 * @typedef {object} About
 * @property {string} group
 * @property {string} label
 * @property {string} quantity
 * @property {Limit[]} [limits]
 * @property {boolean} [isStepped]
 * @property {Place} [place]
 */
/** @typedef {About & { key: string, series: Api.SeriesName[] }} Subject */

/** @type {Record<string, [name: string, quantity: string]>} */
const PARTS = {
  level_m: ["level", "level"],
  speed: ["speed", "share"],
  demand_lps: ["demand", "flow"],
  hourly_lps: ["hourly demand", "flow"],
  flow_lps: ["flow", "flow"],
  supply: ["supply", "share"],
  open: ["open", "share"],
  loss: ["loss coefficient", ""],
};

/** @returns {Record<string, [label: string, quantity: string]>} */
function figures() {
  const perHour = `${live.site.currency}/h`;
  return {
    power_kw: ["Pumping power", "power"],
    cost_per_hour: ["Cost per hour", perHour],
    saving_per_hour: ["Saving per hour", perHour],
    leakage_lps: ["Leakage", "flow"],
    found_leaks_lps: ["Known leaks", "flow"],
    lowest_pressure_m: ["Lowest pressure", "pressure"],
    twin_accuracy: ["Twin accuracy", "share"],
  };
}

/** @param {string | null} id */
const valveOf = (id) =>
  live.state.devices.find(
    (each) => each.kind === "valve" && each.id === id && each.unit !== "% open",
  );

/**
 * The name under which the twin and the plans keep what a tag measures, or else its own.
 * @param {Api.TagView} tag
 */
export function subjectOfTag({ name, measure, element }) {
  if (measure === "valve_position" && valveOf(element)) return `valve/${element}/setting`;
  /** @type {Partial<Record<Api.TagView["measure"], string>>} */
  const shared = {
    level: `tank/${element}/level_m`,
    speed: `pump/${element}/speed`,
    hydrant_flow: `hydrant/${element}/flow_lps`,
  };
  return shared[measure] ?? name;
}

/**
 * @param {string} key
 * @returns {About}
 */
function ofPath(key) {
  const [, noun, id, part] = key.match(/^(\w+)\/(.+)\/(\w+)$/) ?? [];
  if (!noun) return { group: "Network", label: words(key), quantity: "" };
  const valve = valveOf(id);
  const [name, quantity] = PARTS[part] ?? [part, valve ? quantityOf(valve) : ""];
  const tank = noun === "tank" && live.state.tanks.find((each) => each.id === id);
  return {
    group: `${sentence(noun)}s`,
    label: `${titled(noun, id)} ${name}`,
    quantity,
    place: { [PLACES[noun] ?? "zone"]: id },
    limits: tank ? tankLimits(tank) : [],
    isStepped: !["tank", "zone", "district"].includes(noun) || part === "supply",
  };
}

/**
 * The subjects by key.
 * @param {Api.SeriesName[]} series
 */
export function subjectsOf(series) {
  const tags = new Map(live.site.tags.map((tag) => [tag.name, tag]));
  const known = figures();
  /** @type {Map<string, Subject>} */
  const subjects = new Map();
  for (const each of series.filter(({ kind }) => kind !== "residual")) {
    const tag = each.kind === "reading" && tags.get(each.name);
    const key = tag ? subjectOfTag(tag) : each.name;
    if (!subjects.has(key)) {
      let about = ofPath(key);
      if (tag && key === tag.name) {
        const isStepped = STEPPED.includes(tag.measure);
        about = { group: "Other tags", label: key, quantity: quantityOf(tag), isStepped };
        if (tag.element) about.place = { [isOnLink(tag) ? "link" : "node"]: tag.element };
      } else if (each.kind === "figure" && known[key]) {
        const limits =
          key === "lowest_pressure_m"
            ? [{ value: live.site.lowest_min_pressure_m, label: "limit" }]
            : [];
        about = { group: "Network", label: known[key][0], quantity: known[key][1], limits };
      }
      subjects.set(key, { key, ...about, series: [] });
    }
    subjects.get(key)?.series.push(each);
  }
  return subjects;
}
