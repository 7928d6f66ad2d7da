// Many pumps at a glance: by station, now and in the plan.

import { h } from "../core/dom.js";
import { live } from "../core/store.js";
import { standingAlarms } from "./alarms.js";
import { stationAddress, theAreas, titled } from "./areas.js";
import { measured } from "./readings.js";
import { shape } from "./widgets.js";

/** @import { Span, TimelineRow } from "../charts/timeline.js" */

/** With more pumps than this, the overview goes by station. */
const MOST_PUMPS = 8;

export const hasManyPumps = () => live.state.pumps.length > MOST_PUMPS;

/** @param {Api.PumpState} pump */
const isLate = ({ id }) => (measured("speed", id) ?? measured("status", id))?.isLate;

/** @param {Api.PumpStation} station */
export function stationState({ pumps: ids }) {
  const pumps = live.state.pumps.filter((pump) => ids.includes(pump.id));
  const alarm = standingAlarms().find((each) => ids.includes(each.link ?? ""));
  const isInDoubt = pumps.some(
    (pump) => !pump.measured || isLate(pump) || ["in_hand", "not_answering"].includes(pump.control),
  );
  const running = pumps.filter((pump) => pump.speed).length;
  const tone = alarm?.priority ?? (isInDoubt ? "medium" : null);
  return { pumps, tone, text: `${running} of ${pumps.length}` };
}

export function stationGrid() {
  const alone = () => live.state.pumps.map(({ id }) => ({ name: id, pumps: [id] }));
  const stations = theAreas()?.stations;
  /** @param {Api.PumpStation} station */
  const cell = (station) => {
    const { pumps, tone, text } = stationState(station);
    return h(
      "a.station",
      {
        key: station.name,
        href: stations ? stationAddress(station.name) : "#equipment",
        title: `${text} running: ${station.pumps.join(", ")}`,
      },
      h(
        "span.label",
        tone && shape(tone),
        stations ? titled("station", station.name) : station.name,
      ),
      h("span.unseen", `${text} running${tone ? ", needs a look" : ""}`),
      h(
        "span",
        pumps.map((pump) => h("i.lamp", { class: pump.speed ? "on" : "", "aria-hidden": true })),
      ),
    );
  };
  return h("div.stations", (stations ?? alone()).map(cell));
}

/**
 * One row for the pumps of each station, as high as the share of them that runs.
 * @param {TimelineRow[]} rows
 * @returns {TimelineRow[]}
 */
export function byStation(rows) {
  const layout = hasManyPumps() && theAreas();
  if (!layout) return rows;
  const groups = Map.groupBy(rows, (row) => layout.ofPump.get(row.label.replace(/^Pump /, "")));
  /** @param {Api.PumpStation} station */
  const merged = (station) => {
    const spans = groups.get(station)?.flatMap((row) => row.spans) ?? [];
    const edges = [...new Set(spans.flatMap(({ from, to }) => [from, to]))].sort((a, b) => a - b);
    /** @type {Span[]} */
    const counted = [];
    for (const [k, to] of edges.slice(1).entries()) {
      const from = edges[k];
      const on = spans.filter((s) => s.look === "on" && s.from <= from && from < s.to).length;
      const [text, last] = [`${on} of ${station.pumps.length}`, counted.at(-1)];
      if (last?.text === text) last.to = to;
      else
        counted.push({ from, to, text, look: on ? "on" : "off", share: on / station.pumps.length });
    }
    return { label: titled("station", station.name), spans: counted };
  };
  const planned = layout.stations.filter((station) => groups.has(station));
  return [...planned.map(merged), ...(groups.get(undefined) ?? [])];
}
