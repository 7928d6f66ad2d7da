// Values over time, with bands, limits and gaps.

import { h } from "../core/dom.js";
import { dayAndClock } from "../core/time.js";
import { amount, scale } from "../core/units.js";
import { linear, nowLine, surface, timeAxis, valueAxis, valueRange } from "./surface.js";

/**
 * A series is `{ name, look, points, band, isStepped, gap }`, and a point `[time, value, low, high]`
 * in the API's units. A null value, or more than `gap` between two points, breaks the line.
 * `band` names what low and high are. Where a series is `isGapMarked`, its breaks are shaded.
 */
export const lineChart = (spec) => surface(spec, draw);

function unbroken({ points, gap = Infinity }) {
  const runs = [];
  points.forEach((point, k) => {
    if (point[1] === null) return;
    const before = points[k - 1];
    if (!before || before[1] === null || point[0] - before[0] > gap) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

function gapsOf(series, runs, end) {
  const gaps = runs.slice(1).map((run, k) => [runs[k].at(-1)[0], run[0][0]]);
  const last = runs.at(-1)?.at(-1)[0];
  const hasEnded = series.points.at(-1)?.[1] === null || end - last > (series.gap ?? Infinity);
  return last && hasEnded ? [...gaps, [last, end]] : gaps;
}

function pointAt({ points, gap = Infinity, isStepped }, time, slack) {
  const k = points.findLastIndex((point) => point[0] <= time);
  const [before, after] = [points[k], points[k + 1]];
  if (before?.[1] === null) return before;
  if (before && after && after[0] - before[0] <= gap) {
    return isStepped || time - before[0] < after[0] - time ? before : after;
  }
  return [before, after].find((point) => point && Math.abs(point[0] - time) <= slack);
}

function draw(spec, width) {
  const { from, to, height = 240, quantity, limits = [] } = spec;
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
  const y = (value) => shown(value * factor);
  const legend = [];
  const [under, over] = [[], []];

  for (const each of series) {
    const runs = unbroken(each);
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
      const edge = (points, k) => points.map((point) => `${x(point[0])},${y(point[k])}`);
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
    nowLine(spec, x, top, bottom),
    !series.length &&
      h(
        "text.middle",
        { x: (left + right) / 2, y: height / 2 },
        "Nothing is recorded in this time.",
      ),
  ];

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
    return { x: pixel, title: dayAndClock(Math.round(time)), lines };
  }

  return { height, left, right, marks, legend, readout };
}
