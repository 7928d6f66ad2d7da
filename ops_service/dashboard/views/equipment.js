// Every pump, valve and hydrant with its orders, the holds, the crews' tasks and the tags.

import { Remote, every, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { address, change, live } from "../core/store.js";
import { noteTag } from "../core/stream.js";
import { when } from "../core/time.js";
import { matcher, system } from "../core/units.js";
import { theAreas } from "../parts/areas.js";
import { holdTable, nameOf, pumpTable, valveTable } from "../parts/devices.js";
import { readingOf, readingText } from "../parts/readings.js";
import { taskTable } from "../parts/tasks.js";
import { below, card, facts, field, flag, link, row, table } from "../parts/widgets.js";

/** @import { Child } from "../core/dom.js" */
/** @import { Reading } from "../parts/readings.js" */

const MOST_TAGS = 150;
const own = { typed: "", device: "" };
const more = new Remote();

/** The state has only the first tags of a large site, so the others are asked for. */
function tagStates() {
  const { tags, tag_count } = live.state;
  if (tags.length === tag_count) return tags;
  const found = more.read(url("tags", { containing: own.typed, limit: 1000 }), every(3)) ?? [];
  found.forEach(noteTag);
  return found;
}

function telemetry() {
  const known = new Map(tagStates().map((each) => [each.name, each]));
  const readings = live.site.tags
    .filter(
      (tag) => known.has(tag.name) && tag.name.toLowerCase().includes(own.typed.toLowerCase()),
    )
    .map((tag) => readingOf(tag, known.get(tag.name)))
    .sort((a, b) => Number(Boolean(b.problem)) - Number(Boolean(a.problem)));
  /** @param {Reading} reading */
  const line = (reading) =>
    row(reading.tag.name, [
      [
        link(address("trends", { of: reading.tag.name }), reading.tag.name),
        reading.problem && below(reading.problem),
      ],
      readingText(reading),
      when(reading.at),
    ]);
  /** @param {Api.ConnectorState} state @returns {[string, Child]} */
  const connector = ({ name, connected, problem }) => [
    `Connector ${name}`,
    connected && !problem ? "Connected" : flag("high", problem ?? "Down"),
  ];
  return [
    facts(live.state.connectors.map(connector)),
    field({
      label: "Tags containing",
      type: "search",
      value: own.typed,
      oninput: (event) => change(own, { typed: event.target.value }),
    }),
    table(["Tag", "#Value", "#Changed"], readings.slice(0, MOST_TAGS).map(line), "No tag matches."),
    readings.length > MOST_TAGS &&
      h("p.quiet", `These are the first ${MOST_TAGS}. Type to narrow them down.`),
  ];
}

export function equipmentView() {
  const { holds, tasks } = live.state;
  const hasSettings = tasks.some((task) => task.source === "pressure");
  const sheet =
    hasSettings &&
    h("a", { href: url("tasks/sheet", { units: system() }), target: "_blank" }, "Crew sheet");
  const matches = matcher(own.device);
  const stationOf = own.device ? theAreas()?.ofPump : null;
  const only = live.state.pumps
    .map(({ id }) => id)
    .filter((id) => matches("pump", id, stationOf?.get(id)?.name));
  const valves = live.state.devices.filter((each) => matches(nameOf(each)));
  const finder = h("input", {
    type: "search",
    "aria-label": "Find a device or station",
    placeholder: "Device or station",
    value: own.device,
    oninput: (event) => change(own, { device: event.target.value }),
  });
  return [
    h(
      "div.stack.two-thirds",
      card("Pumps", { size: "tall stacked", tools: finder }, pumpTable({ inFull: true, only })),
      card("Valves and hydrants", { size: "tall stacked" }, valveTable(valves)),
    ),
    h(
      "div.stack.third.dissolved",
      card("Crew tasks", { size: "capped stacked first", tools: sheet }, taskTable(tasks)),
      card("Holds", { size: "capped stacked first" }, holdTable(holds)),
      card("Telemetry", { size: "tall" }, telemetry()),
    ),
  ];
}
