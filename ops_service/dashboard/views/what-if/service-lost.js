// The service that a what-if would lose, in words and on the map.

import { h } from "../../core/dom.js";
import { change, live } from "../../core/store.js";
import { amount, count } from "../../core/units.js";
import { NetworkMap } from "../../map/network-map.js";
import { marginText } from "../../parts/plans.js";
import { card, choice, flag } from "../../parts/widgets.js";

/** A pressure that is under its limit anyway counts if it falls by more. */
const WORSE_BY_M = 0.1;
/** @type {[key: "unanswered" | "replanned", name: string][]} */
const WAYS = [
  ["unanswered", "With the same plan"],
  ["replanned", "With a new plan"],
];
/** @type {{ way: (typeof WAYS)[number][0] }} */
const own = { way: "unanswered" };
const map = new NetworkMap({ pick: () => {} });
/** @type {WeakMap<Api.Course, Map<string, number>>} */
const losses = new WeakMap();

/**
 * The consumers that the change puts under their pressure, each with its lowest.
 * @param {Api.Course} course
 * @param {Api.Course} current
 */
export function lossOf(course, current) {
  const usual = new Map(Object.entries(current.low_pressures_m));
  const worse = Object.entries(course.low_pressures_m).filter(
    ([id, lowest]) => lowest < (usual.get(id) ?? Infinity) - WORSE_BY_M,
  );
  const found = losses.get(course) ?? new Map(worse);
  losses.set(course, found);
  return found;
}

/**
 * @param {Api.Course} course
 * @param {Api.WhatIfView} result
 */
function verdict(course, { current, start }) {
  const lost = lossOf(course, current);
  const dry = [...lost.values()].filter((lowest) => !lowest).length;
  const priority = live.site.priority.filter((id) => lost.has(id));
  const unserved = course.unserved_m3 - current.unserved_m3;
  const drawn = current.stored_m3 - course.stored_m3;
  /** @param {Api.Margin} margin */
  const isNew = ({ asset, limit }) =>
    limit === "low_level" &&
    !current.shortfalls.some((s) => s.asset === asset && s.limit === limit);
  const parts = [
    lost.size > 0 && `Pressure is lost at ${count(lost.size, "consumer")}`,
    dry > 0 && `Dry: ${count(dry, "consumer")}`,
    priority.length > 0 && `Priority consumers: ${priority.join(", ")}`,
    unserved > 0.5 && `${amount(unserved, "volume")} is not delivered`,
    drawn > 0.005 * current.delivered_m3 && `The tanks end with ${amount(drawn, "volume")} less`,
    ...course.shortfalls
      .filter(isNew)
      .slice(0, 2)
      .map((each) => marginText(each, start)),
  ].filter(Boolean);
  const tone = dry || priority.length ? "urgent" : lost.size ? "high" : "medium";
  if (!lost.size && unserved <= 0.5) parts.unshift("No consumer loses pressure or water");
  const text = `${parts.join(". ")}.`;
  return parts.length > 1 || lost.size || unserved > 0.5 ? flag(tone, text) : text;
}

/**
 * @param {Api.WhatIfView} result
 * @param {string} question
 */
export function lossCard(result, question) {
  const isAnyLost = WAYS.some(([key]) => lossOf(result[key], result.current).size);
  return card(
    "Service lost",
    {
      size: "plume",
      tools: isAnyLost && choice("On the map", WAYS, own.way, (way) => change(own, { way })),
    },
    h("p.lead", question),
    WAYS.map(([key, name]) => h("div", h("h3", name), verdict(result[key], result))),
    isAnyLost && map.show("loss", lossOf(result[own.way], result.current)),
  );
}
