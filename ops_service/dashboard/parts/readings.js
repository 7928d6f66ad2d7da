// Measured values, straight from the stream's readings, each with the reason to doubt it.

import { h } from "../core/dom.js";
import { live } from "../core/store.js";
import { amount, number, quantityOf } from "../core/units.js";
import { flag } from "./widgets.js";

/** @typedef {{ tag: Api.TagView } & Pick<Api.TagState, "value" | "at" | "problem"> & { isLate: boolean }} Reading */

const ON_LINKS = [
  "flow",
  "speed",
  "status",
  "power",
  "available",
  "auto",
  "fault",
  "valve_position",
];

/**
 * A node and a link may share an id, so the measure says which is meant.
 * @param {Api.TagView} tag
 */
export const isOnLink = ({ measure }) => ON_LINKS.includes(measure);

/** @type {WeakMap<object, Map<string, unknown>>} */
const indexes = new WeakMap();

/**
 * @template T
 * @param {T[]} list
 * @param {(each: T) => string} keyOf
 */
function index(list, keyOf) {
  if (!indexes.has(list)) indexes.set(list, new Map(list.map((each) => [keyOf(each), each])));
  return /** @type {Map<string, T>} */ (indexes.get(list));
}

/**
 * @param {Api.TagView} tag
 * @param {Api.TagState} [known]
 * @returns {Reading}
 */
export function readingOf(tag, known) {
  known ??= index(live.state.tags, (each) => each.name).get(tag.name);
  const { value = null, at = null } = live.readings.get(tag.name) ?? {};
  const isDown = live.state.connectors.some((c) => c.name === tag.connector && !c.connected);
  return { tag, value, at, problem: known?.problem ?? null, isLate: known?.is_late || isDown };
}

/**
 * Null where the element has no such sensor.
 * @param {Api.TagView["measure"]} measure
 * @param {string} element
 */
export function measured(measure, element) {
  const tag = index(live.site.tags, (each) => `${each.measure} ${each.element}`).get(
    `${measure} ${element}`,
  );
  return tag ? readingOf(tag) : null;
}

/**
 * For a value whose link is down, or whose next reading is overdue.
 * @param {string} text
 */
export const notLive = (text) => flag("medium", h("em", text), " not live");

/**
 * A value that cannot be relied on is struck out and flagged.
 * @param {Reading} reading
 */
export function readingText({ tag, value, problem, isLate }) {
  const isWhole = ["status", "available", "auto", "fault", "watchdog", "trip"].includes(
    tag.measure,
  );
  const text = isWhole ? number(value) : amount(value, quantityOf(tag));
  if (problem) return flag("medium", h("s", text), " not reliable");
  if (isLate) return notLive(text);
  return h("span", { "data-tag": tag.name }, text);
}
