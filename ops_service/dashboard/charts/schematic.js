// How the sources, stations and zones connect. Water runs from left to right, where it can.

import { h } from "../core/dom.js";
import { live } from "../core/store.js";
import { shortened } from "../core/text-width.js";
import { amount, count } from "../core/units.js";
import { standingAlarms } from "../parts/alarms.js";
import { areaAddress, isInArea, stationAddress, titled } from "../parts/areas.js";
import { stationState } from "../parts/stations.js";

/** @import { Layout } from "../parts/areas.js" */

/** @typedef {{ x: number, y: number }} Spot The middle of a box's left edge. */

const [WIDE, HIGH, PITCH, GAP] = [146, 40, 48, 24];
const STEP = 2 * (WIDE + GAP);
/** @type {WeakMap<Layout, ReturnType<typeof arrange>>} */
const arranged = new WeakMap();

/**
 * Each area hangs from the one through which a source first reaches it.
 * @param {Layout} layout
 */
function arrange({ areas, connections }) {
  /** @type {Map<number, { depth: number, parent: number | null }>} */
  const reached = new Map();
  /** @param {Api.Connection} each @param {number} k */
  const beyond = (each, k) => (each.start === k ? each.end : each.start);
  /** @param {number[]} roots */
  const spread = (roots) => {
    const queue = [...roots];
    for (const k of roots) reached.set(k, { depth: 0, parent: null });
    for (const k of queue)
      for (const each of connections) {
        const leads = each.start === k || (each.end === k && each.kind === "pipes");
        if (!leads || reached.has(beyond(each, k))) continue;
        reached.set(beyond(each, k), { depth: (reached.get(k)?.depth ?? 0) + 1, parent: k });
        queue.push(beyond(each, k));
      }
  };
  spread([...areas.keys()].filter((k) => areas[k].kind === "source"));
  for (const k of areas.keys()) if (!reached.has(k)) spread([k]);

  /** @param {number} k */
  const depth = (k) => reached.get(k)?.depth ?? 0;
  const leaving = Map.groupBy(connections, ({ start, end, kind }) =>
    kind === "pipes" && depth(end) < depth(start) ? end : start,
  );
  /** @type {Map<number | Api.Connection, Spot>} */
  const spots = new Map();
  /** @param {number} k @param {number} top @returns {number} The rows that it takes. */
  const place = (k, top) => {
    let rows = 0;
    for (const [next, own] of Map.groupBy(leaving.get(k) ?? [], (each) => beyond(each, k))) {
      const below = next !== k && reached.get(next)?.parent === k ? place(next, top + rows) : 0;
      for (const [j, each] of own.entries())
        spots.set(each, { x: 4 + (depth(k) + 0.5) * STEP, y: (top + rows + j + 0.5) * PITCH });
      rows += Math.max(own.length, below);
    }
    spots.set(k, { x: 4 + depth(k) * STEP, y: (top + 0.5) * PITCH });
    return Math.max(rows, 1);
  };
  let rows = 0;
  for (const [k, { parent }] of reached) if (parent === null) rows += place(k, rows);
  const width = Math.max(...[...spots.values()].map(({ x }) => x)) + WIDE + GAP;
  return { spots, leaving, width, height: rows * PITCH };
}

/**
 * @param {Spot} spot
 * @param {{ key: string, look: string, href?: string, tone?: string | null }} about
 * @param {string} name
 * @param {string} detail
 */
function box({ x, y }, { key, look, href, tone }, name, detail) {
  const says = `${name}: ${detail}${tone ? `; needs a look, ${tone} priority` : ""}`;
  return h(
    href ? "a" : "g",
    { key, href, class: `${look} ${tone ?? ""}` },
    h("title", says),
    h("rect", { x, y: y - HIGH / 2, width: WIDE, height: HIGH, rx: look === "zone" ? 3 : 12 }),
    h("text.strong", { x: x + 9, y: y - 3 }, shortened(`${tone ? "! " : ""}${name}`, WIDE - 16)),
    h("text", { x: x + 9, y: y + 12 }, shortened(detail, WIDE - 16)),
  );
}

/**
 * From the right edge of one box to the nearer edge of another.
 * @param {Spot} from
 * @param {Spot} to
 * @param {boolean} hasArrow
 */
function wire(from, to, hasArrow) {
  const [x, isBack] = [from.x + WIDE, to.x <= from.x];
  const end = isBack ? to.x + WIDE : to.x;
  const way = isBack ? 1 : -1;
  const d = `M${x} ${from.y}C${x + GAP / 2} ${from.y} ${end + (way * GAP) / 2} ${to.y} ${end} ${to.y}`;
  return [
    h("path.wire", { d, class: isBack && "back" }),
    hasArrow && h("path.arrow", { d: `M${end} ${to.y}l${7 * way} -4v8z` }),
  ];
}

/** @param {Api.Area} area */
const nameOf = ({ kind, name }) => (kind === "zone" ? titled(kind, name) : name);

/** @param {Layout} layout */
export function schematic(layout) {
  const { spots, leaving, width, height } = arranged.get(layout) ?? arrange(layout);
  arranged.set(layout, { spots, leaving, width, height });
  /** @param {number | Api.Connection} what */
  const at = (what) => /** @type {Spot} */ (spots.get(what));
  const alarms = standingAlarms();
  /** @param {Api.Area} area @param {number} k */
  const areaBox = (area, k) => {
    const zone = area.kind === "zone" && live.state.zones.find(({ id }) => id === area.name);
    const detail = [
      zone && amount(zone.demand_lps, "flow"),
      area.tanks.length > 0 && count(area.tanks.length, "tank"),
    ];
    const isOwn = isInArea(layout, area);
    const tone = alarms.find((alarm) => !alarm.link && isOwn(alarm))?.priority;
    const about = { key: `area ${k}`, look: "zone", href: areaAddress(area), tone };
    const text =
      detail.filter(Boolean).join(", ") || (area.kind === "source" ? "reservoir" : "no consumers");
    return box(at(k), about, nameOf(area), text);
  };
  /** @param {Api.Connection} each @param {number} k */
  const linkBox = (each, k) => {
    const { station: name, links, kind } = each;
    // A wire that leads back or far is hard to follow, so its end is named.
    const [here, end] = [at(each), at(each.end)];
    const isFar = kind !== "pipes" && (end.x < here.x || end.x > here.x + STEP);
    const to = isFar ? ` → ${nameOf(layout.areas[each.end])}` : "";
    if (!name) {
      const tone = alarms.find((alarm) => links.includes(alarm.link ?? ""))?.priority;
      const about = { key: `link ${k}`, look: "plain", tone };
      return box(at(each), about, count(links.length, kind.slice(0, -1)) + to, links.join(", "));
    }
    const { tone, text } = stationState({ name, pumps: links });
    const look = text.startsWith("0 ") ? "idle" : "running";
    const about = { key: `link ${k}`, look, href: stationAddress(name), tone };
    return box(at(each), about, titled("station", name), text + (to || " running"));
  };
  const wires = [...leaving].flatMap(([k, own]) =>
    own.map((each) => [
      wire(at(k), at(each), false),
      wire(at(each), at(each.start === k ? each.end : each.start), each.kind !== "pipes"),
    ]),
  );
  return h(
    "div.scroll",
    h(
      "svg.schematic",
      {
        viewBox: `0 0 ${width} ${height}`,
        style: { maxWidth: `${width}px`, minWidth: `${0.75 * width}px` },
        role: "group",
        "aria-label": "How sources, stations and zones connect",
      },
      h("g", wires),
      layout.areas.map(areaBox),
      layout.connections.map(linkBox),
    ),
  );
}
