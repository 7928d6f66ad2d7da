// The schematic of the network, and a page for each station, zone and source.

import { lineChart } from "../charts/lines.js";
import { schematic } from "../charts/schematic.js";
import { timeline } from "../charts/timeline.js";
import { Remote, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { address, live, now } from "../core/store.js";
import { HOUR, ms } from "../core/time.js";
import { amount, number } from "../core/units.js";
import { NetworkMap, presentValues, theNetwork } from "../map/network-map.js";
import { alarmList, unshelved } from "../parts/alarms.js";
import {
  areaLink,
  areasRemote,
  connectionsOf,
  isInArea,
  stationLink,
  theAreas,
  titled,
} from "../parts/areas.js";
import { estimated, pumpTable, valveTable } from "../parts/devices.js";
import { followedPlan, planTimeline } from "../parts/plans.js";
import { stationState } from "../parts/stations.js";
import { tankGauges } from "../parts/tanks.js";
import { card, empty, facts, flag, link, row, table, waiting } from "../parts/widgets.js";

/** @import { Point } from "../charts/lines.js" */
/** @import { Child } from "../core/dom.js" */
/** @import { Layout } from "../parts/areas.js" */

const forecasts = new Remote();
const map = new NetworkMap({
  pick: (element) => element && location.assign(address("map", { [element.of]: element.id })),
});
/** @type {{ subject: object, areas: Api.Area[] } | null} What the map was last made to show. */
let framed = null;

/** @param {Child[]} items */
const listed = (items) => (items.length ? items.map((each, k) => [k > 0 && ", ", each]) : "–");

/** @param {Api.Area[]} areas */
function forecastCard(areas) {
  const all = forecasts.read(url("forecast"), `${live.state.plan_id} ${Math.floor(now() / HOUR)}`);
  const names = areas.filter(({ kind }) => kind === "zone").map(({ name }) => name);
  if (!names.length) return null;
  /** @param {Api.ZoneForecast} each */
  const chart = ({ zone, times, demand_lps, low_lps, high_lps }) => {
    /** @type {Point[]} */
    const points = times.map((at, k) => [ms(at), demand_lps[k], low_lps[k], high_lps[k]]);
    return [
      names.length > 1 && h("h3", titled("zone", zone)),
      lineChart({
        label: `Demand of ${zone}`,
        from: points[0][0],
        to: points[points.length - 1][0],
        now: now(),
        height: 190,
        quantity: "flow",
        series: [{ name: "Forecast", look: "planned", band: "90% band", points }],
      }),
    ];
  };
  const own = all?.filter(({ zone }) => names.includes(zone));
  return card(
    "Demand forecast",
    {},
    own ? (own.length ? own.map(chart) : empty("There are no readings yet.")) : waiting(forecasts),
  );
}

/**
 * @param {object} subject
 * @param {Api.Area[]} areas
 * @param {string[]} pumps
 */
function mapCard(subject, areas, pumps) {
  const network = theNetwork();
  const isNew = subject !== framed?.subject;
  const marks = pumps.map((id) => ({ element: network?.link.get(id), shape: "dot", fill: "none" }));
  const picture = map.show("areas", isNew ? areas : framed?.areas, marks);
  if (network && isNew) {
    const inside = new Set(areas.flatMap((area) => area.nodes));
    map.frame(network.links.filter(({ id, start }) => inside.has(start) || pumps.includes(id)));
    framed = { subject, areas };
  }
  return card("Where it is", { size: "plume" }, picture);
}

/**
 * @param {Child} head
 * @param {{ pumps: string[], valves: string[], served: Api.Area[], alarms: Api.Alarm[] }} own
 * @param {Child} place
 */
function page(head, { pumps, valves, served, alarms }, place) {
  const record = pumps.length > 0 && followedPlan();
  const tanks = served.flatMap((area) => area.tanks);
  const devices = live.state.devices.filter((d) => d.kind === "valve" && valves.includes(d.id));
  return [
    head,
    h(
      "div.stack.two-thirds",
      card("Tanks", {}, tanks.length ? tankGauges(tanks) : empty("There is no tank here.")),
      pumps.length > 0 &&
        card("Pumps", { size: "stacked" }, pumpTable({ inFull: true, only: pumps })),
      devices.length > 0 && card("Valves", { size: "stacked" }, valveTable(devices)),
      forecastCard(served),
      record && card("The plan ahead", {}, timeline(planTimeline(record, pumps))),
    ),
    h("div.stack.third", card("Alarms", {}, alarmList("own", alarms, "No alarms.")), place),
  ];
}

const back = () => link("#stations", "All stations and zones");

/**
 * @param {Layout} layout
 * @param {Api.PumpStation} station
 */
function endsOf({ areas, connections }, station) {
  const own = connections.filter(({ links }) => links.some((id) => station.pumps.includes(id)));
  /** @param {"start" | "end"} side */
  const at = (side) => [...new Set(own.map((each) => areas[each[side]]))];
  return { from: at("start"), to: at("end") };
}

/**
 * @param {Api.PumpState[]} pumps
 * @param {"flow_lps" | "power_kw"} what
 */
const total = (pumps, what) =>
  pumps.some((pump) => estimated(pump, what) === null)
    ? null
    : pumps.reduce((sum, pump) => sum + (estimated(pump, what) ?? 0), 0);

/**
 * @param {Layout} layout
 * @param {Api.PumpStation} station
 */
function stationPage(layout, station) {
  const [{ from, to }, { pumps, text }] = [endsOf(layout, station), stationState(station)];
  const head = card(
    titled("station", station.name),
    { tools: back() },
    facts([
      ["Running", text],
      ["Flow, est.", amount(total(pumps, "flow_lps"), "flow")],
      ["Power, est.", amount(total(pumps, "power_kw"), "power")],
      ["Draws from", listed(from.map(areaLink))],
      ["Feeds", listed(to.map(areaLink))],
    ]),
  );
  const tests = to.map((area) => isInArea(layout, area));
  const alarms = unshelved().filter((alarm) =>
    alarm.link ? station.pumps.includes(alarm.link) : tests.some((isOwn) => isOwn(alarm)),
  );
  const own = { pumps: station.pumps, valves: [], served: to, alarms };
  return page(head, own, mapCard(station, to, station.pumps));
}

/** @param {Api.Area} area */
function lowestPressure(area) {
  const [network, values] = [theNetwork(), presentValues()];
  if (!network || !values) return "–";
  const consumers = area.nodes
    .flatMap((id) => network.node.get(id) ?? [])
    .filter((node) => node.min_pressure_m !== null);
  if (!consumers.length) return "–";
  const worst = consumers.reduce((a, b) =>
    values.pressures_m[b.k] < values.pressures_m[a.k] ? b : a,
  );
  const text = `${amount(values.pressures_m[worst.k], "pressure")} at ${worst.id}`;
  return values.pressures_m[worst.k] < (worst.min_pressure_m ?? 0) ? flag("medium", text) : text;
}

/** @param {Api.Area} area */
const demandOf = (area) =>
  amount(live.state.zones.find(({ id }) => id === area.name)?.demand_lps, "flow");

/**
 * @param {Layout} layout
 * @param {Api.Area} area
 */
function areaPage(layout, area) {
  const edges = connectionsOf(layout, area);
  /** @param {"start" | "end"} side */
  const neighbours = (side) =>
    edges
      .filter((each) => each.kind !== "pipes" && layout.areas[each[side]] === area)
      .map((each) =>
        each.station
          ? stationLink(each.station)
          : [areaLink(layout.areas[side === "end" ? each.start : each.end]), " by valve"],
      );
  const open = edges
    .filter((each) => each.kind === "pipes")
    .map(({ start, end }) => areaLink(layout.areas[layout.areas[start] === area ? end : start]));
  const isZone = area.kind === "zone";
  const head = card(
    titled(area.kind, area.name),
    { tools: back() },
    facts([
      isZone && ["Demand now, est.", demandOf(area)],
      isZone && ["Lowest pressure now, est.", lowestPressure(area)],
      isZone && ["Consumer nodes", number(area.consumers)],
      ["Fed by", listed(neighbours("end"))],
      ["Feeds", listed(neighbours("start"))],
      open.length > 0 && ["Joined by pipes to", listed(open)],
    ]),
  );
  /** @param {boolean} isPump */
  const links = (isPump) =>
    edges.filter(({ kind }) => (kind === "station") === isPump).flatMap((each) => each.links);
  const alarms = unshelved().filter(isInArea(layout, area));
  const own = { pumps: links(true), valves: links(false), served: [area], alarms };
  return page(head, own, mapCard(area, [area], []));
}

/** @param {Layout} layout */
function index(layout) {
  /** @param {Api.PumpStation} station */
  const stationRow = (station) => {
    const { pumps, tone, text } = stationState(station);
    return row(station.name, [
      stationLink(station.name),
      tone ? flag(tone, text) : text,
      amount(total(pumps, "flow_lps"), "flow"),
      listed(endsOf(layout, station).to.map(areaLink)),
    ]);
  };
  /** @param {Api.Area} area */
  const zoneRow = (area) =>
    row(area.name, [areaLink(area), demandOf(area), lowestPressure(area), area.tanks.length]);
  return [
    card("Schematic", { size: "last" }, schematic(layout)),
    card(
      "Stations",
      { size: "half" },
      table(
        ["Station", "Running", "#Flow, est.", "Feeds"],
        layout.stations.map(stationRow),
        "The network has no pumps.",
      ),
    ),
    card(
      "Zones",
      { size: "half" },
      table(
        ["Zone", "#Demand, est.", "#Lowest pressure, est.", "#Tanks"],
        layout.areas.filter(({ kind }) => kind === "zone").map(zoneRow),
      ),
    ),
  ];
}

/** @param {URLSearchParams} parameters */
export function stationsView(parameters) {
  const layout = theAreas();
  if (!layout) return waiting(areasRemote);
  const station = layout.stations.find(({ name }) => name === parameters.get("station"));
  const area = layout.areas.find(({ kind, name }) => name === parameters.get(kind));
  if (station) return stationPage(layout, station);
  if (area) return areaPage(layout, area);
  const [asked] = parameters.values();
  return [asked && h("p.refusal", `No station or zone is called "${asked}".`), index(layout)];
}
