// What each layer makes of the network: a look for every node and link, a legend, and words.

import { live } from "../core/store.js";
import { amount, number, percent, scale } from "../core/units.js";
import { valueRange } from "../charts/surface.js";
import { leakLayer } from "./leak-layer.js";

/** @import { Tick } from "../charts/surface.js" */
/** @import { LeakValues } from "./leak-layer.js" */
/** @import { MapElement, MapLink, MapNode, Mark, Network } from "./network-map.js" */

/**
 * @typedef {object} Style
 * @property {string} colour
 * @property {string} [name] For the legend.
 * @property {string} [shape]
 * @property {number} [width] Of a link, in pixels.
 * @property {number} [size] Of a node, as a multiple of the usual radius.
 * @property {number} [least] A node's least radius, in pixels.
 */

/**
 * @typedef {object} Layer
 * @property {Style[]} [styles]
 * @property {number[]} [flows]
 * @property {Mark[]} [marks]
 * @property {(node: MapNode) => Style | undefined} [node]
 * @property {(link: MapLink) => Style | undefined} [link]
 * @property {(element: MapElement) => string | false} [tell]
 */

/**
 * What each layer is drawn from.
 * @typedef {object} LayerValues
 * @property {Api.MapView} pressure
 * @property {Api.MapView} flow
 * @property {Api.MapView} age
 * @property {Api.Plume} plume
 * @property {Api.NoticeArea} notice
 * @property {LeakValues} leak
 * @property {Map<string, number>} loss By consumer that loses its pressure: the lowest.
 * @property {Api.Area[]} areas
 * @property {Api.SiteView} zones
 * @property {Api.SiteView} supply
 */
/** @typedef {keyof LayerValues} LayerName */
/** @typedef {ReturnType<typeof makeScene>} Scene */

const PIPE = { colour: "pipe", width: 1.4 };
const PLAIN = { colour: "pipe", size: 0.5 };

/**
 * Up to five classes with round bounds, from the values' 5th to their 95th percentile.
 * @param {number[]} values
 * @param {string} quantity
 */
function classes(values, quantity) {
  const { factor, unit } = scale(quantity);
  const sorted = Float64Array.from(values, (value) => value * factor).sort();
  const [low, high] = [0.05, 0.95].map((share) => sorted[Math.floor(share * sorted.length)] ?? 0);
  const bounds = valueRange([low, high], 5)
    .ticks.filter(([bound]) => bound > sorted[0])
    .slice(0, 4);
  return classed(bounds, factor, unit);
}

/**
 * @param {Tick[]} bounds
 * @param {number} factor
 * @param {string} unit
 * @param {(step: number) => Partial<Style>} [look]
 */
function classed(bounds, factor, unit, look) {
  /** @param {number} k */
  const name = (k) =>
    !bounds.length
      ? "All"
      : !k
        ? `under ${bounds[0][1]}`
        : k === bounds.length
          ? `over ${bounds[k - 1][1]} ${unit}`
          : `${bounds[k - 1][1]}–${bounds[k][1]}`;
  const styles = Array.from({ length: bounds.length + 1 }, (_, k) => {
    const step = Math.round((4 * k) / (bounds.length || 1));
    return { name: name(k), colour: `ramp-${step}`, ...look?.(step) };
  });
  return {
    styles,
    /** @param {number} value */
    of: (value) => styles[bounds.filter(([bound]) => value * factor >= bound).length],
  };
}

/**
 * @param {Network} network
 * @param {Api.MapView} values
 * @returns {Layer}
 */
function pressure(network, { pressures_m }) {
  const { max_pressure_m: most } = live.site;
  const ramp = classes(
    network.junctions.map(({ k }) => pressures_m[k]),
    "pressure",
  );
  const low = {
    name: "Under its limit",
    colour: "high",
    shape: "down",
    size: 1.3,
    least: 4,
  };
  const high = {
    name: `over ${amount(most, "pressure", 0)}`,
    colour: "medium",
    shape: "up",
    size: 1.3,
    least: 4,
  };
  return {
    styles: [...ramp.styles, low, ...(most === null ? [] : [high])],
    node({ k, min_pressure_m: least }) {
      if (least !== null && pressures_m[k] < least) return low;
      return least !== null && most !== null && pressures_m[k] > most
        ? high
        : ramp.of(pressures_m[k]);
    },
    tell: ({ of, k }) => of === "node" && amount(pressures_m[k], "pressure"),
  };
}

/**
 * @param {Network} _network
 * @param {Api.MapView} values
 * @returns {Layer}
 */
function flow(_network, { flows_lps }) {
  const { factor, unit } = scale("flow");
  const most = flows_lps.reduce((a, b) => Math.max(a, Math.abs(b)), 1) * factor;
  const top = 10 ** Math.round(Math.log10(most / 4));
  /** @type {Tick[]} */
  const bounds = [0.03, 0.1, 0.3, 1].map((share) => [
    share * top,
    number(share * top, share * top < 1 ? 2 : 0),
  ]);
  const ramp = classed(bounds, factor, unit, (step) => ({ width: 1.2 + 1.1 * step }));
  return {
    styles: ramp.styles,
    flows: flows_lps,
    link: ({ k }) => ramp.of(Math.abs(flows_lps[k])),
    tell: ({ of, k }) => of === "link" && amount(Math.abs(flows_lps[k]), "flow"),
  };
}

/**
 * @param {Network} network
 * @param {Api.MapView} values
 * @returns {Layer}
 */
function age(network, { ages_h }) {
  if (!ages_h) return {};
  const ramp = classes(
    network.junctions.map(({ k }) => ages_h[k]),
    "age",
  );
  return {
    styles: ramp.styles,
    node: ({ k }) => ramp.of(ages_h[k]),
    tell: ({ of, k }) => of === "node" && amount(ages_h[k], "age"),
  };
}

/**
 * @param {Network} _network
 * @param {Api.Plume} values
 * @returns {Layer}
 */
function plume(_network, { chances = {} }) {
  const styles = [
    { name: "Chance of contamination 5–30%", colour: "medium", size: 1, least: 2.5 },
    { name: "30–70%", colour: "high", shape: "up", size: 1.2, least: 3.5 },
    { name: "over 70%", colour: "urgent", shape: "diamond", size: 1.3, least: 4 },
  ];
  /** @param {string} id */
  const chance = (id) => (Object.hasOwn(chances, id) ? chances[id] : 0);
  return {
    styles,
    node: ({ id }) =>
      chance(id) ? styles[Number(chance(id) >= 0.3) + Number(chance(id) >= 0.7)] : PLAIN,
    tell: ({ of, id }) =>
      of === "node" && (chance(id) ? `${percent(chance(id))} chance` : "under 5% chance"),
  };
}

/**
 * @param {Network} _network
 * @param {Api.NoticeArea} values
 * @returns {Layer}
 */
function notice(_network, { consumers, cleared }) {
  const inside = { name: "Do not drink", colour: "urgent", shape: "diamond", size: 1.3, least: 4 };
  const clear = { name: "Cleared by samples", colour: "accent", size: 1, least: 3 };
  const sampled = new Set(cleared);
  /** @param {MapNode} node */
  const look = ({ id }) =>
    Object.hasOwn(consumers, id) ? inside : sampled.has(id) ? clear : undefined;
  return {
    styles: [clear, inside],
    node: look,
    tell: (element) => element.of === "node" && (look(element)?.name.toLowerCase() ?? false),
  };
}

/**
 * @param {Network} _network
 * @param {Map<string, number>} lowest
 * @returns {Layer}
 */
function loss(_network, lowest) {
  const low = { name: "Falls under its limit", colour: "high", shape: "down", size: 1.3, least: 4 };
  const dry = { name: "Runs dry", colour: "urgent", shape: "diamond", size: 1.3, least: 4 };
  return {
    styles: [low, dry],
    node: ({ id }) => (lowest.has(id) ? (lowest.get(id) ? low : dry) : undefined),
    tell: ({ of, id }) =>
      of === "node" && lowest.has(id) && `down to ${amount(lowest.get(id), "pressure")}`,
  };
}

/**
 * @param {Network} network
 * @param {Record<string, string[]>} zones
 * @returns {Layer}
 */
function zoned(network, zones) {
  /** @type {Map<string, Style>} */
  const byNode = new Map();
  /** @type {Mark[]} */
  const labels = [];
  const styles = Object.entries(zones).map(([name, ids], k) => {
    const style = {
      name,
      colour: `zone-${k % 6}`,
      shape: ["dot", "diamond", "tank", "up", "down"][k % 5],
    };
    for (const id of ids) byNode.set(id, style);
    const element = network.node.get(ids[ids.length >> 1]);
    if (element) labels.push({ element, shape: style.shape, fill: style.colour, label: name });
    return style;
  });
  return {
    styles,
    marks: labels,
    node: ({ id }) => byNode.get(id) ?? PLAIN,
    tell: ({ of, id }) => of === "node" && byNode.has(id) && `zone ${byNode.get(id)?.name}`,
  };
}

/** @type {{ [L in LayerName]: (network: Network, values: LayerValues[L]) => Layer }} */
const LAYERS = {
  pressure,
  flow,
  age,
  plume,
  notice,
  loss,
  leak: leakLayer,
  areas: (network, areas) =>
    zoned(network, Object.fromEntries(areas.map(({ name, nodes }) => [name, nodes]))),
  zones: (network) => zoned(network, live.site.zones),
  supply: (network) => zoned(network, live.site.supply_zones),
};

/**
 * @template {LayerName} L
 * @param {Network} network
 * @param {L} name
 * @param {LayerValues[L] | null | undefined} values
 */
export function makeScene(network, name, values) {
  const layer = values ? LAYERS[name](network, values) : {};
  const { styles = [], node, link } = layer;
  /**
   * @template T
   * @param {Map<Style, T[]>} groups
   */
  const inOrder = (groups) => [...groups].sort(([a], [b]) => styles.indexOf(a) - styles.indexOf(b));
  return {
    styles,
    flows: layer.flows,
    marks: layer.marks ?? [],
    tell: layer.tell ?? (() => null),
    nodes: inOrder(Map.groupBy(network.junctions, (each) => node?.(each) ?? PLAIN)),
    links: inOrder(Map.groupBy(network.links, (each) => link?.(each) ?? PIPE)),
  };
}
