// The map's layer for leaks: where to search, and what a shutdown shuts and whom it affects.

import { percent } from "../core/units.js";

/** @import { Layer, Style } from "./layers.js" */
/** @import { Mark, Network } from "./network-map.js" */

/** @typedef {{ leaks?: Api.LeakView[], shutdown?: Api.Shutdown | null }} LeakValues */

const LIKELY = 0.02;
/** @type {Record<string, Style>} */
const STYLES = {
  likely: { name: "Also possible", colour: "medium", width: 3 },
  area: { name: "Search area", colour: "high", width: 5 },
  silent: { name: "Nothing heard", colour: "accent", width: 3 },
  shut: { name: "Shutdown", colour: "urgent", width: 5 },
  low: { name: "Low pressure", colour: "medium", shape: "down", size: 1.3, least: 4 },
  dry: { name: "Cut off", colour: "urgent", shape: "diamond", size: 1.3, least: 4 },
};

/**
 * The way of pumping that a shutdown will have.
 * @param {Api.Shutdown} shutdown
 */
export const effectsOf = (shutdown) => shutdown.replanned ?? shutdown.unanswered;

/**
 * @param {Network} network
 * @param {Api.LeakView} leak
 * @param {boolean} isAlone
 * @returns {Mark[]}
 */
function leakMarks(network, { id, pipe, area }, isAlone) {
  const centre = pipe ?? area?.pipe;
  const name = pipe ? `Leak ${id}` : `Leak ${id}? ${percent(area?.probability)}`;
  const marks = [{ on: centre, fill: pipe ? "urgent" : "none", label: name }];
  if (isAlone && !pipe && area && area.listen_at !== centre)
    marks.unshift({ on: area.listen_at, fill: "accent", label: `Listen at ${area.listen_at}` });
  return marks.map(({ on, ...mark }) => ({
    element: network.link.get(on ?? ""),
    shape: "dot",
    ...mark,
  }));
}

/**
 * @param {Network} network
 * @param {LeakValues} values
 * @returns {Layer}
 */
export function leakLayer(network, { leaks = [], shutdown }) {
  /** @type {Map<string, Style>[]} */
  const [links, nodes] = [new Map(), new Map()];
  /** @type {Map<string, number>} */
  const chances = new Map();
  /** @param {Map<string, Style>} looks @param {string[] | undefined} ids @param {string} style */
  const paint = (looks, ids, style) => {
    for (const id of ids ?? []) looks.set(id, STYLES[style]);
  };
  if (shutdown) {
    paint(links, shutdown.links, "shut");
    paint(nodes, effectsOf(shutdown)?.low_pressure.consumers, "low");
    paint(nodes, shutdown.cut_off.consumers, "dry");
  }
  for (const { area, silent_pipes } of leaks.filter((leak) => !leak.pipe)) {
    for (const [id, chance] of area?.likeliest ?? []) if (chance >= LIKELY) chances.set(id, chance);
    paint(links, [...chances.keys()], "likely");
    paint(links, area?.pipes, "area");
    paint(links, silent_pipes, "silent");
  }
  /** @type {Mark[]} */
  const valves = (shutdown?.valves ?? []).map(({ name, link, node }) => ({
    element: network.link.get(link),
    toward: network.node.get(node),
    shape: "valve",
    fill: "card",
    label: name,
  }));
  const used = new Set([...links.values(), ...nodes.values()]);
  return {
    styles: Object.values(STYLES).filter((style) => used.has(style)),
    marks: [...valves, ...leaks.flatMap((leak) => leakMarks(network, leak, leaks.length === 1))],
    link: ({ id }) => links.get(id),
    node: ({ id }) => nodes.get(id),
    tell({ of, id }) {
      const name = (of === "link" ? links : nodes).get(id)?.name?.toLowerCase();
      const chance = of === "link" && chances.has(id) && `${percent(chances.get(id))} chance`;
      return [name, chance].filter(Boolean).join(", ");
    },
  };
}
