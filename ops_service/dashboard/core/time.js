// Times as they are at the site, whatever the zone of this computer.

import { live, now } from "./store.js";

/** @typedef {string | number} Moment A time as the API writes it, or in milliseconds since 1970. */

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
const WEEKDAYS = "Sun Mon Tue Wed Thu Fri Sat".split(" ");
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
/** @type {Map<string, number>} */
const offsets = new Map();

/** @param {Moment} moment */
export const ms = (moment) => (typeof moment === "number" ? moment : Date.parse(moment));

/** @param {Moment} moment */
export const iso = (moment) => new Date(moment).toISOString();

/**
 * How far the site's clocks are ahead of UTC. That changes only on a quarter of an hour.
 * @param {number} moment
 */
function offset(moment) {
  const quarter = moment - (moment % (15 * MINUTE));
  const key = `${live.site.timezone} ${quarter}`;
  if (!offsets.has(key)) {
    const shown = new Date(quarter).toLocaleString("sv-SE", { timeZone: live.site.timezone });
    offsets.set(key, Date.parse(`${shown.replace(" ", "T")}Z`) - quarter);
  }
  return offsets.get(key) ?? 0;
}

/**
 * A date whose UTC fields read as the site's clocks do.
 * @param {Moment} moment
 */
const wall = (moment) => new Date(ms(moment) + offset(ms(moment)));

/** @param {Moment} moment */
export const clock = (moment) => wall(moment).toISOString().slice(11, 16);

/** @param {Moment} moment */
export const clockSeconds = (moment) => wall(moment).toISOString().slice(11, 19);

/** @param {Moment} moment */
export const toField = (moment) => wall(moment).toISOString().slice(0, 16);

/** @param {string} text */
export function fromField(text) {
  const naive = Date.parse(`${text}Z`);
  return naive - offset(naive - offset(naive));
}

/** @param {Moment} moment */
export function day(moment) {
  const date = wall(moment);
  return `${WEEKDAYS[date.getUTCDay()]} ${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
}

/** @param {Moment} moment */
export const dayAndClock = (moment) => `${day(moment)} ${clock(moment)}`;

/**
 * With as much of the date as is needed.
 * @param {Moment | null | undefined} moment
 */
export function when(moment) {
  if (moment == null) return "–";
  if (Math.abs(ms(moment) - now()) > 3 * DAY) return dayAndClock(moment);
  return day(moment) === day(now()) ? clock(moment) : `${day(moment).slice(0, 3)} ${clock(moment)}`;
}

/** @param {number} span */
export function duration(span) {
  const minutes = Math.round(span / MINUTE);
  if (span < MINUTE) return `${Math.max(Math.round(span / 1000), 0)} s`;
  if (minutes < 60) return `${minutes} min`;
  if (span >= 2 * DAY) return `${Math.round(span / DAY)} days`;
  return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}

/**
 * At most so many round local times, each with its label.
 * @param {number} from
 * @param {number} to
 * @param {number} most
 */
export function timeTicks(from, to, most) {
  const steps = [1, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720].map((each) => each * MINUTE);
  const least = (to - from) / most;
  const step = steps.find((each) => each >= least) ?? Math.ceil(least / DAY) * DAY;
  /** @type {[at: number, label: string][]} */
  const ticks = [];
  for (let local = Math.ceil(+wall(from) / step) * step; local <= +wall(to); local += step) {
    const at = fromField(iso(local).slice(0, 16));
    ticks.push([at, local % DAY ? clock(at) : day(at).replace(/ \w+$/, "")]);
  }
  return ticks;
}
