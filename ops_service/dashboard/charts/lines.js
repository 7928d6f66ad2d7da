// Values over time, with bands, limits and gaps.

import { h } from "../core/dom.js";
import { clock, dayAndClock } from "../core/time.js";
import { amount, scale } from "../core/units.js";
import { linear, nowLine, surface, timeAxis, valueAxis, valueRange } from "./surface.js";

/** @import { Period } from "./surface.js" */

/** @typedef {[time: number, value: number | null, low?: number, high?: number]} Point */
/** @typedef {[time: number, value: number, low?: number, high?: number]} KnownPoint */
/** @typedef {{ value: number, label: string }} Limit */

/**
 * @typedef {object} Series
 * @property {string} name
 * @property {string} look
 * @property {Point[]} points In the API's units. A null value breaks the line.
 * @property {number} [gap] More time than this between two points also breaks the line.
 * @property {string} [band] What low and high are.
 * @property {boolean} [isStepped]
 * @property {boolean} [isGapMarked] Whether the breaks are shaded.
 */

/**
 * @typedef {object} Lines
 * @property {string} label
 * @property {string} quantity
 * @property {Series[]} series
 * @property {Limit[]} [limits]
 * @property {number} [height]
 * @property {Happening[]} [happenings] Marked under the lines.
 */

/** @typedef {{ at: number, kind: keyof typeof SIGNS, text: string, tone?: string }} Happening */

const SIGNS = {
  plan: { name: "Plan", d: "m0 -4v8" },
  command: { name: "Command", d: "m-4 -4h8l-4 8z" },
  alarm: { name: "Alarm", d: "m0 -5l5 5l-5 5l-5 -5z" },
};
const MOST_TOLD = 5;

/** @param {Period & Lines} spec */
export const lineChart = (spec) => surface(spec, draw);

/** @param {Series} series */
function unbroken({ points, gap = Infinity }) {
  /** @type {KnownPoint[][]} */
  const runs = [];
  points.forEach((point, k) => {
    if (point[1] === null) return;
    const before = points[k - 1];
    if (!before || before[1] === null || point[0] - before[0] > gap) runs.push([]);
    runs.at(-1)?.push(/** @type {KnownPoint} */ (point));
  });
  return runs;
}

/**
 * @param {Series} series
 * @param {KnownPoint[][]} runs
 * @param {number} end
 */
function gapsOf(series, runs, end) {
  const ends = runs.map((run) => run[run.length - 1][0]);
  const gaps = runs.slice(1).map((run, k) => [ends[k], run[0][0]]);
  const last = ends.at(-1);
  if (!last) return gaps;
  const hasEnded = series.points.at(-1)?.[1] === null || end - last > (series.gap ?? Infinity);
  return hasEnded ? [...gaps, [last, end]] : gaps;
}

/**
 * @param {Series} series
 * @param {number} time
 * @param {number} slack
 */
function pointAt({ points, gap = Infinity, isStepped }, time, slack) {
  const k = points.findLastIndex((point) => point[0] <= time);
  const [before, after] = [points[k], points[k + 1]];
  if (before?.[1] === null) return before;
  if (before && after && after[0] - before[0] <= gap) {
    return isStepped || time - before[0] < after[0] - time ? before : after;
  }
  return [before, after].find((point) => point && Math.abs(point[0] - time) <= slack);
}

/**
 * @param {Period & Lines} spec
 * @param {number} width
 */
function draw(spec, width) {
  const { from, to, height = 240, quantity, limits = [], happenings = [] } = spec;
  const { unit, factor } = scale(quantity);
  const [left, right, top, bottom] = [52, width - 24, 26, height - 22];
  const series = spec.series
    .map((each) => ({
      ...each,
      points: each.points.filter(([time]) => time >= from && time <= to),
    }))
    .filter((each) => each.points.length);
  const values = [
    ...series.flatMap((each) => each.points.flatMap((point) => point.slice(1))),
    ...limits.map((each) => each.value),
  ];
  const range = valueRange(
    values.filter((value) => value != null).map((value) => value * factor),
    (bottom - top) / 22,
  );
  const x = linear(from, to, left, right);
  const shown = linear(range.low, range.high, bottom, top);
  /** @param {number} value */
  const y = (value) => shown(value * factor);
  const legend = [];
  const under = [];
  const over = [];

  for (const each of series) {
    const runs = unbroken(each);
    /** @param {KnownPoint} point */
    const onward = ([time, value]) =>
      each.isStepped ? `H${x(time)}V${y(value)}` : `L${x(time)} ${y(value)}`;
    const d = runs.map(
      (run) => `M${x(run[0][0])} ${y(run[0][1])}h0.1${run.slice(1).map(onward).join("")}`,
    );
    over.push(h("path.line", { class: each.look, d: d.join("") }));
    legend.push([each.look, each.name]);
    const banded = runs
      .map((run) => run.filter((point) => point[2] != null))
      .filter((run) => run.length);
    for (const run of banded) {
      /** @param {KnownPoint[]} points @param {2 | 3} k */
      const edge = (points, k) =>
        points.map((point) => `${x(point[0])},${y(point[k] ?? point[1])}`);
      under.push(
        h("polygon.band", { points: [...edge(run, 2), ...edge(run.toReversed(), 3)].join(" ") }),
      );
    }
    if (banded.length) legend.push(["band", each.band]);
    const gaps = each.isGapMarked ? gapsOf(each, runs, Math.min(spec.now ?? to, to)) : [];
    for (const [start, end] of gaps) {
      const wide = Math.max(x(end) - x(start), 2);
      under.push(h("rect.gap", { x: x(start), y: top, width: wide, height: bottom - top }));
      if (wide > 56)
        under.push(h("text.middle", { x: x(start) + wide / 2, y: bottom - 22 }, "no data"));
    }
    if (gaps.length) legend.push(["gap", "No good reading"]);
  }

  const marked = happenings.filter(({ at }) => at >= from && at <= to);
  // Of those that fall on one spot, one is drawn.
  const signs = new Map(
    marked.map((each) => [`${each.kind} ${each.tone} ${x(each.at) >> 1}`, each]),
  );
  for (const [kind, { name }] of Object.entries(SIGNS))
    if (marked.some((each) => each.kind === kind)) legend.push([`sign ${kind}`, name]);

  const marks = [
    valueAxis(range.ticks, shown, left, right),
    timeAxis(spec, x, top, bottom),
    h("text", { x: 0, y: 10 }, unit),
    under,
    limits.map(({ value, label }) => [
      h("line.limit", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      h("text.end", { x: right - 2, y: y(value) - 4 }, label),
    ]),
    over,
    [...signs.values()].map(({ at, kind, tone }) =>
      h("path.sign", {
        class: `${kind} ${tone ?? ""}`,
        d: `M${x(at)} ${kind === "plan" ? bottom - 4 : top + (kind === "alarm" ? 5 : 16)}${SIGNS[kind].d}`,
      }),
    ),
    nowLine(spec, x, top, bottom),
    !series.length &&
      h(
        "text.middle",
        { x: (left + right) / 2, y: height / 2 },
        "Nothing is recorded in this time.",
      ),
  ];

  /** @param {number} pixel */
  function readout(pixel) {
    const time = x.invert(pixel);
    const lines = series.map((each) => {
      const [, value, low, high] = pointAt(each, time, x.invert(pixel + 6) - time) ?? [];
      const band =
        value != null && low != null
          ? ` (${amount(low, quantity)} to ${amount(high, quantity)})`
          : "";
      return [each.name, amount(value, quantity) + band];
    });
    const near = marked.filter(({ at }) => Math.abs(x(at) - pixel) <= Math.max(6, width / 96));
    near.sort((a, b) => a.kind.localeCompare(b.kind));
    lines.push(...near.slice(0, MOST_TOLD).map(({ at, text }) => [clock(at), text]));
    if (near.length > MOST_TOLD) lines.push(["", `${near.length - MOST_TOLD} more`]);
    return { x: pixel, title: dayAndClock(Math.round(time)), lines };
  }

  return { height, left, right, marks, legend, readout };
}
