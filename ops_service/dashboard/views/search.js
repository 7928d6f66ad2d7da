// Finds anything that has a name, whatever the case in which it is typed.

import { h } from "../core/dom.js";
import { address, live } from "../core/store.js";
import { matcher, sentence } from "../core/units.js";
import { elementName, theNetwork } from "../map/network-map.js";
import { alarmText } from "../parts/alarms.js";
import { areaAddress, stationAddress, theAreas, titled } from "../parts/areas.js";
import { card, empty, field, link, quiet } from "../parts/widgets.js";

/** @typedef {[name: string, href: string, id?: string]} Entry */

const MOST_LISTED = 30;

/**
 * @param {string} typed
 * @returns {[title: string, entries: Entry[]][]}
 */
function everything(typed) {
  const [layout, network] = [theAreas(), theNetwork()];
  const plan = typed.match(/^plan\s*(\d+)$/i)?.[1];
  const stations = layout?.stations ?? [];
  return [
    ["Plans", plan ? [[typed, address("plan", { id: plan })]] : []],
    [
      "Stations",
      stations.map(({ name, pumps }) => [
        `${titled("station", name)}: ${pumps.join(", ")}`,
        stationAddress(name),
        name,
      ]),
    ],
    [
      "Zones and sources",
      (layout?.areas ?? []).map((each) => [
        titled(each.kind, each.name),
        areaAddress(each),
        each.name,
      ]),
    ],
    [
      "Alarms",
      live.state.alarms.map((each) => [alarmText(each), address("alarms", { q: each.subject })]),
    ],
    [
      "Incidents",
      live.state.incidents.map(({ id, title }) => [
        `Incident ${id}: ${sentence(title)}`,
        address("incidents", { id }),
      ]),
    ],
    [
      "Nodes and links",
      [...(network?.stores ?? []), ...(network?.junctions ?? []), ...(network?.links ?? [])].map(
        (each) => [elementName(each), address("map", { [each.of]: each.id }), each.id],
      ),
    ],
    ["Tags", live.site.tags.map(({ name }) => [name, address("trends", { of: name }), name])],
  ];
}

/** @type {{ from: unknown[], groups: [string, Entry[]][] }} A large site is not searched anew. */
let last = { from: [], groups: [] };

/** @param {string} typed */
function search(typed) {
  const from = [typed, theAreas(), theNetwork(), live.counts.alarm, live.state.incidents.length];
  if (from.every((each, k) => each === last.from[k])) return last.groups;
  const matches = matcher(typed);
  /** @param {Entry} entry */
  const isExact = ([, , id]) => Number(id?.toLowerCase() === typed.toLowerCase());
  /** @type {[string, Entry[]][]} */
  const groups = everything(typed).map(([title, entries]) => [
    title,
    entries.filter(([name, , id]) => matches(name, id)).sort((a, b) => isExact(b) - isExact(a)),
  ]);
  last = { from, groups: groups.filter(([, entries]) => entries.length) };
  return last.groups;
}

/** @param {URLSearchParams} parameters */
export function searchView(parameters) {
  const typed = parameters.get("q") ?? "";
  const groups = typed.trim() ? search(typed.trim()) : [];
  const isLoading = !theAreas() || !theNetwork();
  const none = !typed.trim()
    ? "Type a name."
    : isLoading
      ? "Loading…"
      : `Nothing is called "${typed}".`;
  return [
    card(
      "Search",
      {},
      field({
        label: "A station, zone, pump, tank, node, pipe, tag, alarm or plan",
        type: "search",
        value: typed,
        oninput: (event) => location.replace(address("search", { q: event.target.value })),
      }),
      !groups.length && empty(none),
    ),
    groups.map(([title, entries]) =>
      card(
        title,
        { size: "third" },
        h(
          "ul.lines",
          entries.slice(0, MOST_LISTED).map(([name, href]) => h("li", link(href, name))),
        ),
        entries.length > MOST_LISTED && quiet(`${entries.length - MOST_LISTED} more; type more.`),
      ),
    ),
  ];
}
