// In a shortage: how much water there is, whose turn it is, and how fair that is.

import { timeline } from "../../charts/timeline.js";
import { Remote, every, put, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { live, now } from "../../core/store.js";
import { ms, when } from "../../core/time.js";
import { amount, count, number, percent, scale } from "../../core/units.js";
import { confirmOrder } from "../../parts/confirm.js";
import { followedPlan, standing, timeIn } from "../../parts/plans.js";
import {
  card,
  empty,
  facts,
  flag,
  meter,
  orderButton,
  row,
  table,
  tile,
  waiting,
} from "../../parts/widgets.js";
import { publishing } from "./publishing.js";

const supply = new Remote();

/** @param {Api.Availability} availability */
function declare({ share, m3_per_day }) {
  const { unit, factor } = scale("volume");
  const value = Math.round(share === null ? (m3_per_day ?? 0) * factor : 100 * share);
  confirmOrder({
    title: "Set the water available",
    text: "The service plans again. With less than the demand, zones take turns; 100% of demand ends a shortage.",
    fields: [
      {
        name: "how",
        label: "Given as",
        options: [
          ["share", "% of demand"],
          ["volume", `${unit} a day`],
        ],
        value: share === null ? "volume" : "share",
      },
      { name: "much", label: "Amount", type: "number", min: 0, step: "any", required: true, value },
    ],
    verb: "Set",
    async send(order, { how, ...typed }) {
      const much = Number(typed.much);
      if (how === "share" && much > 100) throw new Error("A share of demand is at most 100%.");
      return put("supply", {
        ...order,
        ...(how === "share" ? { share: much / 100 } : { m3_per_day: much / factor }),
      });
    },
    done: "The water available is set",
  });
}

/**
 * @param {Api.Availability} availability
 * @param {Api.Account} account
 * @param {Api.Fairness | undefined} rotation
 */
function tiles({ share, m3_per_day, by, since }, account, rotation) {
  const available =
    share === null ? `${amount(m3_per_day, "volume")} a day` : `${percent(share)} of demand`;
  const off = Object.entries(account.zones)
    .filter(([, zone]) => !zone.is_on)
    .map(([name]) => name);
  return h(
    "div.tiles",
    tile(
      "Water available",
      available,
      `Set by ${by}${since ? `, ${when(since)}` : ""}`,
      share === 1 ? null : "medium",
    ),
    tile(
      "Cut off now",
      count(off.length, "zone"),
      off.join(", ") || "All are supplied",
      off.length ? "low" : null,
    ),
    tile(
      "Delivered today",
      amount(account.delivered_m3, "volume"),
      share === null ? "Estimated" : `Of ${amount(account.allowed_m3, "volume")} allowed so far`,
    ),
    tile("Uniformity", number(rotation?.uniformity, 2), "1 is an equal share for all"),
    tile("Lowest share", percent(rotation?.lowest_share), "Of demand, by the timetable"),
  );
}

/**
 * @param {Api.PlanRecord} record
 * @param {Api.RotationFigures} rotation
 */
function timetable(record, rotation) {
  const { horizon_s } = record.plan;
  const rows = rotation.zones.map(({ zone, outages }) => {
    const edges = [0, ...outages.flatMap((each) => [each.from_s, each.until_s]), horizon_s];
    const spans = edges.slice(1).map((end, k) => ({
      from: timeIn(record, edges[k]),
      to: timeIn(record, end),
      text: k % 2 ? "cut off" : "supplied",
      look: k % 2 ? "shut" : "set",
    }));
    return { label: zone, spans: spans.filter((span) => span.to > span.from) };
  });
  const moved = rotation.changed_hours
    ? ` ${count(rotation.changed_hours, "zone-hour")} changed from the draft before.`
    : "";
  return [
    h("p", standing(record.id)[1], moved),
    timeline({
      label: "Rotation timetable",
      from: ms(record.start),
      to: timeIn(record, horizon_s),
      now: now(),
      rows,
    }),
  ];
}

/**
 * @param {Api.Account} account
 * @param {Api.PlanRecord | null} record
 */
function zones(account, record) {
  /** @param {number | null | undefined} value */
  const share = (value) => (value == null ? "–" : [meter(value), percent(value)]);
  /** @param {[name: string, past: Api.ZonePast]} zone */
  const line = ([name, past]) => {
    const planned = record?.plan.rotation?.zones.find((each) => each.zone === name);
    const outage = record && planned?.outages.find((each) => timeIn(record, each.until_s) > now());
    return row(name, [
      name,
      past.is_on
        ? "Supplied"
        : flag(
            "low",
            `Cut off since ${when(ms(account.at ?? now()) - 1000 * past.unchanged_for_s)}`,
          ),
      outage
        ? `${when(timeIn(record, outage.from_s))} to ${when(timeIn(record, outage.until_s))}`
        : "–",
      share(past.wanted_m3 ? past.delivered_m3 / past.wanted_m3 : null),
      share(planned?.share),
      past.operations_today,
    ]);
  };
  const headings = ["Zone", "Now", "Outage", "Share so far", "Share planned", "#Switches today"];
  return table(headings, Object.entries(account.zones).map(line), "No zone has been seen yet.");
}

/**
 * Of one day of the timetable's daily hours. Only ways that fit the water are compared.
 * @param {Api.RotationFigures} rotation
 * @param {Api.Edition | null} followed
 */
function fairness(rotation, followed) {
  /** @type {[name: string, way: Api.Fairness | null][]} */
  const ways = [
    ["This timetable", followed?.fairness ?? rotation],
    ["Equal turns", followed?.round_robin ?? null],
    ["No rotation", rotation.unrotated_fits ? rotation.unrotated : null],
  ];
  /** @param {string} name @param {Api.Fairness} way */
  const line = (name, way) =>
    row(name, [
      name,
      number(way.uniformity, 2),
      percent(way.lowest_share),
      percent(way.supplied_share),
    ]);
  /** @param {number} used @param {number} k @returns {[string, string]} */
  const use = (used, k) => [
    ["Planned today", "Planned tomorrow"][k] ?? `Planned on day ${k + 1}`,
    `${amount(used, "volume")} of ${amount(rotation.available_m3[k], "volume")}`,
  ];
  return [
    table(
      ["Way", "#Uniformity", "#Lowest share", "#Demand supplied"],
      ways.flatMap(([name, way]) => (way ? [line(name, way)] : [])),
    ),
    facts(rotation.used_m3.map(use)),
  ];
}

export function rotationView() {
  const { availability } = live.state;
  if (!availability) {
    return card(
      "Rotation",
      {},
      empty("This site has no supply zones. A [rotation] section in its site file adds them."),
    );
  }
  const found = supply.read(url("supply"), every(3));
  if (!found) return waiting(supply);
  const record = followedPlan();
  const rotation = record?.plan.rotation;
  /** @param {"timetable.csv" | "timetable.ics"} name @param {string} label */
  const file = (name, label) => h("a", { href: url(`supply/${name}`), download: name }, label);
  const tools = [
    rotation && [file("timetable.csv", "CSV"), file("timetable.ics", "Calendar")],
    orderButton("Set the water available", () => declare(availability)),
  ];
  const none = empty(
    availability.share === 1
      ? "There is no shortage, so every zone is supplied all day."
      : "The timetable comes with the next plan.",
  );
  return [
    tiles(availability, found.account, (found.published ?? found.draft)?.fairness),
    publishing(found),
    card("Timetable", { tools }, rotation ? timetable(record, rotation) : none),
    card("Zones", { size: "wider" }, zones(found.account, record)),
    card(
      "Fairness",
      { size: "narrower" },
      rotation
        ? fairness(rotation, found.published ?? found.draft)
        : empty("There is no rotation to judge."),
    ),
  ];
}
