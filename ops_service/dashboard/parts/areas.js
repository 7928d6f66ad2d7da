// The zones, sources and stations, and which of them each element and alarm belongs to.

import { Remote, url } from "../core/api.js";
import { address } from "../core/store.js";
import { sentence } from "../core/units.js";
import { link } from "./widgets.js";

/** @typedef {Partial<Pick<Api.Alarm, "node" | "link" | "zone">>} Place */
/** @typedef {ReturnType<typeof index>} Layout */

export const areasRemote = new Remote();
/** @type {Layout | null} */
let indexed = null;

/** @param {Api.Areas} given */
function index(given) {
  /** @type {Map<string, Api.Area>} */
  const ofNode = new Map();
  /** @type {Map<string, Api.PumpStation>} A pump in several stations counts to the smallest. */
  const ofPump = new Map();
  for (const area of given.areas) for (const id of area.nodes) ofNode.set(id, area);
  for (const station of given.stations.toSorted((a, b) => b.pumps.length - a.pumps.length))
    for (const id of station.pumps) ofPump.set(id, station);
  return { given, ...given, ofNode, ofPump };
}

/** Null while they are being fetched. */
export function theAreas() {
  const given = areasRemote.read(url("areas"));
  if (given && given !== indexed?.given) indexed = index(given);
  return indexed;
}

/**
 * Such as "Zone north". A name that says what it is stands alone, and "zone1" reads "Zone 1".
 * @param {string} noun
 * @param {string} name
 */
export function titled(noun, name) {
  const rest = name.replace(new RegExp(`^${noun}(?=\\d+$)`), "");
  return sentence(rest.toLowerCase().includes(noun) ? rest : `${noun} ${rest}`);
}

/** @param {Api.Area} area */
export const areaAddress = ({ kind, name }) => address("stations", { [kind]: name });
/** @param {string} name */
export const stationAddress = (name) => address("stations", { station: name });
/** @param {Api.Area} area */
export const areaLink = (area) => link(areaAddress(area), titled(area.kind, area.name));
/** @param {string} name */
export const stationLink = (name) => link(stationAddress(name), titled("station", name));

/**
 * The connections that lead into or out of an area.
 * @param {Layout} layout
 * @param {Api.Area} area
 */
export function connectionsOf({ areas, connections }, area) {
  return connections.filter(({ start, end }) => areas[start] === area || areas[end] === area);
}

/**
 * Whether an alarm is in the area, or on a pump or valve at its edge.
 * @param {Layout} layout
 * @param {Api.Area} area
 */
export function isInArea(layout, area) {
  const links = new Set(connectionsOf(layout, area).flatMap((each) => each.links));
  /** @param {Place} place */
  return ({ node, link, zone }) =>
    (area.kind === "zone" && zone === area.name) ||
    layout.ofNode.get(node ?? "") === area ||
    links.has(link ?? "");
}

/** @param {Api.Alarm} alarm */
export function placeLinks({ node, link: id, zone, incident_id }) {
  const layout = (node || id || zone) && theAreas();
  const station = layout && id && layout.ofPump.get(id);
  const area =
    layout &&
    (layout.areas.find((each) => each.kind === "zone" && each.name === zone) ??
      layout.ofNode.get(node ?? ""));
  return [
    (node || id) && link(address("map", node ? { node } : { link: id ?? "" }), "On the map"),
    station && stationLink(station.name),
    area && areaLink(area),
    incident_id && link(address("incidents", { id: incident_id }), `Incident ${incident_id}`),
  ];
}
