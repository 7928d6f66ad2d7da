// Numbers as people read them. The API is always metric.

import { live, preference } from "./store.js";

/** @typedef {number | null | undefined} Figure One that is not known is shown as a dash. */

/**
 * By quantity and system: the unit, how many of it make the API's, and the decimals shown.
 * @type {Record<string, Record<string, [unit: string, factor: number, digits: number]>>}
 */
const QUANTITIES = {
  level: { metric: ["m", 1, 2], us: ["ft", 3.28084, 2] },
  pressure: { metric: ["m", 1, 1], us: ["psi", 1.422334, 1] },
  flow: { metric: ["L/s", 1, 1], us: ["gpm", 15.85032, 0] },
  volume: { metric: ["m³", 1, 0], us: ["kgal", 0.264172, 0] },
  mass: { metric: ["kg", 1, 2], us: ["lb", 2.204623, 2] },
  diameter: { metric: ["mm", 1, 0], us: ["in", 1 / 25.4, 1] },
  share: { metric: ["%", 100, 0] },
  power: { metric: ["kW", 1, 0] },
  energy: { metric: ["kWh", 1, 0] },
  age: { metric: ["h", 1, 1] },
  opening: { metric: ["% open", 1, 0] },
};
/** @type {Intl.NumberFormat[]} */
const formats = [];

export const system = () => /** @type {"metric" | "us"} */ (preference("units") || live.site.units);

/**
 * Any other name is taken as a unit that is the same in both systems.
 * @param {string} quantity
 */
export function scale(quantity) {
  const known = Object.hasOwn(QUANTITIES, quantity) && QUANTITIES[quantity];
  const [unit, factor, digits] = known ? (known[system()] ?? known.metric) : [quantity, 1, 2];
  return { unit, factor, digits };
}

/**
 * @param {Figure} value
 * @param {number} digits
 */
export function number(value, digits = 0) {
  if (value == null) return "–";
  formats[digits] ??= new Intl.NumberFormat("en", {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
    signDisplay: "negative",
  });
  return formats[digits].format(value).replace("-", "−");
}

/**
 * @param {Figure} value
 * @param {string} quantity
 * @param {number} [decimals]
 */
export function amount(value, quantity, decimals) {
  if (value == null) return "–";
  const { unit, factor, digits } = scale(quantity);
  const gap = !unit || unit.startsWith("%") ? "" : " ";
  return `${number(value * factor, decimals ?? digits)}${gap}${unit}`;
}

/**
 * @param {Figure} share
 * @param {number} [decimals]
 */
export const percent = (share, decimals) => amount(share, "share", decimals);

/** @param {Figure} value */
export const money = (value) =>
  amount(value, live.site.currency, Math.abs(value ?? 0) < 1000 ? 2 : 0);
export const priceUnit = () => `${live.site.currency || "price"}/kWh`;

/** @param {Figure} value */
export const price = (value) => `${number(value, 3)} ${live.site.currency}/kWh`.replace(" /", "/");

/**
 * Of a device or a tag, from the unit that the API gives it.
 * @param {{ unit: string, measure?: Api.TagView["measure"] }} source
 */
export function quantityOf({ unit, measure }) {
  if (measure === "level") return "level";
  if (measure === "speed") return "share";
  if (measure === "valve_position" && unit === "%") return "opening";
  return (
    { m: "pressure", "L/s": "flow", kW: "power", "% open": "opening", ratio: "share" }[unit] ?? unit
  );
}

/** @param {Api.Incident | Api.IncidentSummary} incident */
export const isByPerson = (incident) =>
  ("timeline" in incident ? incident.timeline[0]?.by : incident.opened_by) !== "waterops";

/** @type {Record<string, string>} */
const SPELT = { m3: "volume", "m³": "volume", "L/s": "flow", kg: "mass", mm: "diameter" };
const AMOUNT = /(?<![\w.])(\d[\d,]*(?:\.\d+)?) (m[3³]|mm|m|L\/s|kg)(\/d)?(?![\w/³])/g;

/**
 * The service's own sentences, with their amounts in the chosen units. Metres become psi in a
 * clause about pressure, and in those after it until one is about a level or a distance. Else they
 * become feet, which is never wrong. `reports/display_units.py` does the same for exports.
 * @param {string} text
 * @param {string[]} typed What people have written. Where it is quoted, it stays as it is.
 * @returns {string}
 */
export function inUnits(text, typed = []) {
  if (system() === "metric") return text;
  const titles = live.state.incidents.filter(isByPerson).map(({ title }) => title);
  const quoted = [...typed, ...titles, ...live.state.holds.map(({ why }) => why)].find(
    (each) => each.search(AMOUNT) >= 0 && text.includes(each),
  );
  if (quoted)
    return text
      .split(quoted)
      .map((part) => inUnits(part, typed))
      .join(quoted);
  let length = "level";
  /** @param {string} clause */
  const converted = (clause) => {
    if (/\btank\b|level|\bof pipe|\bfrom the\b|\baway\b/i.test(clause)) length = "level";
    else if (/pressure|\bvalve \S+ (to|at) \d/i.test(clause)) length = "pressure";
    return clause.replace(AMOUNT, (_, digits, unit, daily = "") => {
      const quantity = SPELT[unit] ?? length;
      const decimals = quantity === "volume" ? 1 : undefined;
      return amount(Number(digits.replaceAll(",", "")), quantity, decimals) + daily;
    });
  };
  return text
    .split(/(; |\. |\n)/)
    .map(converted)
    .join("");
}

/**
 * Whether a name holds what has been typed, whatever the case.
 * @param {string} typed
 */
export function matcher(typed) {
  /** @param {string} text */
  const plain = (text) => text.toLowerCase().replaceAll("_", " ");
  const parts = plain(typed).split(/\s+/).filter(Boolean);
  /** @param {unknown[]} texts */
  return (...texts) => {
    const whole = plain(texts.join(" "));
    return parts.every((part) => whole.includes(part));
  };
}

/**
 * @param {number} how
 * @param {string} noun
 */
export const count = (how, noun) => `${number(how)} ${noun}${how === 1 ? "" : "s"}`;

/** @param {string} text */
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @param {string} name */
export const words = (name) => sentence(name.replaceAll("_", " "));
