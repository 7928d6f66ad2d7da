// The network through time, a layer at a time, and the trend of any element.

import { lineChart } from "../charts/lines.js";
import { Remote, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { address, change, hasEstimate, live, now } from "../core/store.js";
import { HOUR, dayAndClock, iso, ms } from "../core/time.js";
import { amount, number, words } from "../core/units.js";
import { NetworkMap, elementName, presentValues, theNetwork } from "../map/network-map.js";
import { alarmList, unshelved } from "../parts/alarms.js";
import { allDevices, deviceButtons } from "../parts/devices.js";
import { areaLink, stationLink, theAreas } from "../parts/areas.js";
import { isOnLink, readingOf, readingText } from "../parts/readings.js";
import {
  button,
  card,
  choice,
  empty,
  facts,
  field,
  link,
  quiet,
  refusal,
  submitting,
  suggestions,
  waiting,
} from "../parts/widgets.js";
import { incidentMarks } from "./incidents/sources.js";

/** @import { Limit, Point } from "../charts/lines.js" */
/** @import { Child } from "../core/dom.js" */
/** @import { LayerName } from "../map/layers.js" */
/** @import { MapElement, Mark, Network } from "../map/network-map.js" */
/** @import { Values } from "../parts/widgets.js" */

/**
 * What the map shows at the chosen time, and the times that the slider offers.
 * @typedef {object} Frame
 * @property {number[]} times
 * @property {string} note
 * @property {Api.MapView | Api.Plume | null} [values]
 * @property {Mark[]} [marks]
 * @property {string | null} [problem]
 */

const own = {
  /** @type {LayerName} */
  layer: "pressure",
  /** @type {number | null} The time on show, or null for the present. */
  at: null,
  typed: "",
  /** @type {string | null} */
  miss: null,
  /** @type {MapElement | null} */
  centred: null,
};
const remotes = {
  ages: new Remote(),
  frame: new Remote(),
  trend: new Remote(),
  incident: new Remote(),
};
const map = new NetworkMap({
  isMain: true,
  pick(element) {
    own.centred = element;
    select(element);
  },
});

/** @param {MapElement | null} element */
function select(element) {
  location.replace(element ? address("map", { [element.of]: element.id }) : "#map");
}

/** @param {Values} values */
function search({ element: text }) {
  const { nodes = [], links = [] } = theNetwork() ?? {};
  const wanted = text.trim().toLowerCase();
  const all = [...nodes, ...links];
  const found =
    all.find((each) =>
      [elementName(each), each.id].some((name) => name.toLowerCase() === wanted),
    ) ?? all.find((each) => elementName(each).toLowerCase().includes(wanted));
  change(own, {
    miss: found ? null : `Nothing is called "${text}".`,
    centred: found ? null : own.centred,
  });
  if (found) select(found);
}

/** @param {Network} network */
function searchForm(network) {
  return h(
    "form.inline",
    { role: "search", onsubmit: submitting(search) },
    field({
      name: "element",
      label: "Find a node or link",
      type: "search",
      list: "elements",
      required: true,
      oninput: (event) => change(own, { typed: event.target.value, miss: null }),
    }),
    suggestions("elements", network.names, own.typed),
    h("button", { type: "submit" }, "Find"),
  );
}

/**
 * @param {number[]} times
 * @param {number} at
 */
const nearest = (times, at) =>
  times.reduce((best, time, k) => (Math.abs(time - at) < Math.abs(times[best] - at) ? k : best), 0);

/** @returns {Frame} */
function plumeFrame() {
  const open = live.state.incidents.find((each) => each.trigger === "contamination");
  const incident =
    open && remotes.incident.about(open.id).read(url(`incidents/${open.id}`), open.revision);
  const plumes = incident?.assessment?.plumes ?? [];
  if (!incident || !plumes.length)
    return { times: [], note: open ? "The plume is not known yet" : "No contamination is open" };
  const times = plumes.map((each) => ms(each.at));
  const values = plumes[nearest(times, own.at ?? now())];
  return {
    times,
    values,
    marks: incidentMarks(incident),
    note: `${dayAndClock(values.at)}, with no further response`,
  };
}

/** @returns {Frame} */
function hydraulicFrame() {
  if (!hasEstimate()) return { times: [], note: "There are no readings yet" };
  const { ages, frame } = remotes;
  const version = `${live.state.followed_plan_id} ${Math.floor(now() / HOUR)}`;
  const aged = ages.read(url("map", { ages: true }), version);
  const times = aged?.times.map(ms) ?? [];
  if (own.at === null) {
    const values = own.layer === "age" ? aged : presentValues();
    return {
      times,
      values,
      problem: ages.error,
      note: aged ? "Now, estimated" : "Now; the other hours are being simulated…",
    };
  }
  const values = frame.read(url("map", { at: iso(own.at) }), version);
  const note =
    values &&
    `${dayAndClock(values.at)}, ${values.kind === "forecast" ? "forecast" : "past, estimated"}`;
  return { times, values, problem: frame.error, note: note ?? "Simulating…" };
}

/** @param {Frame} frame */
function slider({ times, note }) {
  return h(
    "div.slider",
    button("Now", () => change(own, { at: null }), { "aria-pressed": own.at === null }),
    quiet(times.length ? dayAndClock(times[0]) : ""),
    h("input", {
      type: "range",
      "aria-label": "Time",
      "aria-valuetext": note,
      min: 0,
      max: Math.max(times.length - 1, 1),
      disabled: times.length < 2,
      value: nearest(times, own.at ?? now()),
      oninput: (event) => change(own, { at: times[Number(event.target.value)] }),
    }),
    quiet(times.length ? dayAndClock(times[times.length - 1]) : ""),
    h("output", note),
  );
}

/** @param {MapElement} element */
function trendCharts(element) {
  if (!hasEstimate()) return null;
  const query = { of: element.of, element: element.id };
  const trend = remotes.trend
    .about(element)
    .read(url("map/trend", query), live.state.followed_plan_id);
  if (!trend) return waiting(remotes.trend, "Simulating…");
  const times = trend.times.map(ms);
  const split = Math.max(
    times.findLastIndex((time) => time <= now()),
    0,
  );
  /**
   * @param {string} label
   * @param {string} quantity
   * @param {number[] | null} values
   * @param {Limit[]} [limits]
   */
  const chart = (label, quantity, values, limits) => {
    if (!values) return null;
    /** @type {Point[]} */
    const points = values.map((value, k) => [times[k], value]);
    const series = [
      { name: "Estimated", look: "estimated", points: points.slice(0, split + 1) },
      { name: "Forecast", look: "planned", points: points.slice(split) },
    ];
    return [
      h("h3", label),
      lineChart({
        label,
        from: times[0],
        to: times[times.length - 1],
        now: now(),
        height: 190,
        quantity,
        limits,
        series,
      }),
    ];
  };
  if (element.of === "link")
    return chart(`Flow from ${element.start} to ${element.end}`, "flow", trend.flows_lps);
  return [
    element.kind === "tank"
      ? chart("Level", "level", trend.pressures_m)
      : chart(
          "Pressure",
          "pressure",
          trend.pressures_m,
          element.min_pressure_m == null ? [] : [{ value: element.min_pressure_m, label: "limit" }],
        ),
    chart("Water age", "age", trend.ages_h),
  ];
}

/** @param {MapElement} element */
function details(element) {
  const isNode = element.of === "node";
  const values = presentValues();
  const tags = live.site.tags.filter(
    (tag) => tag.element === element.id && isOnLink(tag) !== isNode,
  );
  const alarms = unshelved().filter((alarm) => alarm[element.of] === element.id);
  const layout = theAreas();
  const area = isNode && layout?.ofNode.get(element.id);
  const station = !isNode && layout?.ofPump.get(element.id);
  const device = allDevices().find(
    (each) => each.id === element.id && (each.kind === "hydrant") === isNode,
  );
  /** @param {Api.TagView} tag @returns {[string, Child]} */
  const measurement = (tag) => [
    `${words(tag.measure)}, measured`,
    link(address("trends", { of: tag.name }), readingText(readingOf(tag))),
  ];
  return [
    facts([
      isNode && ["Elevation", amount(element.elevation_m, "level", 1)],
      area && ["Part of", areaLink(area)],
      station && ["Part of", stationLink(station.name)],
      element.kind === "junction" && [
        "Pressure now, est.",
        amount(values?.pressures_m[element.k], "pressure"),
      ],
      !isNode && ["Flow now, est.", amount(values?.flows_lps[element.k], "flow")],
      ...tags.map(measurement),
    ]),
    device && h("div.tools", deviceButtons(device)),
    alarms.length > 0 && alarmList("element", alarms, ""),
    trendCharts(element),
  ];
}

/** @param {URLSearchParams} parameters */
export function mapView(parameters) {
  const network = theNetwork();
  const frame = own.layer === "plume" ? plumeFrame() : hydraulicFrame();
  const element =
    network?.node.get(parameters.get("node") ?? "") ??
    network?.link.get(parameters.get("link") ?? "");
  const marks = [
    ...(frame.marks ?? []),
    { element, shape: "dot", fill: "none", label: element && elementName(element) },
  ];
  const picture = map.show(
    own.layer,
    ["zones", "supply"].includes(own.layer) ? live.site : frame.values,
    marks,
  );
  if (element && (element.id !== own.centred?.id || element.of !== own.centred.of)) {
    own.centred = element;
    map.centreOn(element);
  }
  /** @type {[LayerName, string][]} */
  const layers = [
    ["pressure", "Pressure"],
    ["flow", "Flow"],
    ["age", "Age"],
    ["plume", "Plume"],
    ["zones", "Zones"],
  ];
  if (Object.keys(live.site.supply_zones).length) layers.push(["supply", "Supply zones"]);
  const size =
    network && `${number(network.nodes.length)} nodes and ${number(network.links.length)} links.`;
  return [
    card(
      "Network",
      {
        size: "stage",
        tools: choice("Layer", layers, own.layer, (layer) => change(own, { layer })),
      },
      picture,
      slider(frame),
      refusal(frame.problem),
    ),
    card(
      element ? elementName(element) : "Element",
      { size: "side", key: "element" },
      network && searchForm(network),
      refusal(own.miss),
      element
        ? details(element)
        : empty(`${size ?? ""} Click one, or search for it, to see its trend.`),
    ),
  ];
}
