// What each device or zone does over time, under the price of power.

import { h } from "../core/dom.js";
import { shortened, widthOf } from "../core/text-width.js";
import { clock, dayAndClock } from "../core/time.js";
import { number, price, priceUnit } from "../core/units.js";
import { linear, nowLine, surface, timeAxis } from "./surface.js";

/** @import { Period, Scale } from "./surface.js" */

const MOST_LINES = 10;
const LOOKS = {
  on: "Running",
  ran: "Seen running",
  set: "Open or supplied",
  shut: "Shut or cut off",
};

/**
 * @typedef {object} Span
 * @property {number} from
 * @property {number} to
 * @property {string} text
 * @property {string} look
 * @property {number} [share] How much of the row's height it takes.
 */
/** @typedef {{ label: string, spans: Span[] }} TimelineRow */
/** @typedef {[time: number, value: number][]} Prices */
/** @typedef {Period & { label: string, rows: TimelineRow[], prices?: Prices }} TimelineSpec */

/** @param {TimelineSpec} spec */
export const timeline = (spec) => surface(spec, draw);

/**
 * @param {Prices} prices
 * @param {number} to
 * @param {Scale} x
 * @param {number} left
 * @param {number} top
 * @param {number} bottom
 */
function tariff(prices, to, x, left, top, bottom) {
  const values = prices.map(([, value]) => value);
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const y = linear(Math.min(least, 0), Math.max(most, 0), bottom, top + 6);
  const steps = `${prices.map(([time, value]) => `H${x(time)}V${y(value)}`).join("")}H${x(to)}`;
  const labelled = y(least) - y(most) > 12 ? [least, most] : [most];
  return [
    h("path.tariff", { d: `M${left} ${y(0)}${steps}V${y(0)}z` }),
    labelled.map((value) => h("text.end", { x: left - 6, y: y(value) + 4 }, number(value, 3))),
  ];
}

/**
 * @param {TimelineSpec} spec
 * @param {number} width
 */
function draw(spec, width) {
  const { from, to, rows, prices = [] } = spec;
  // A long one may be scrolled, so it has the times at the top as well.
  const isLong = rows.length > 4;
  const longest = Math.min(Math.max(50, ...rows.map((row) => widthOf(row.label))), width / 3);
  const [left, right, top] = [12 + Math.ceil(longest), width - 24, isLong ? 38 : 22];
  const pitch = isLong ? 22 : 28;
  const first = top + (prices.length ? 70 : 0);
  const bottom = first + pitch * rows.length + 2;
  const x = linear(from, to, left, right);

  /**
   * @param {Span} span
   * @param {number} y
   */
  function bar(span, y) {
    const [start, end] = [x(Math.max(span.from, from)), x(Math.min(span.to, to))];
    if (span.look === "off" || end <= start) return null;
    const height = (pitch - 6) * (span.share ?? 1);
    const fits = end - start > widthOf(span.text) + 8 && (span.look === "set" || height > 13);
    return [
      h("rect.span", {
        class: span.look,
        x: start,
        y: y + pitch - 3 - height,
        width: Math.max(end - start - 1, 1),
        height,
        rx: 2,
      }),
      fits &&
        h(
          "text.middle.inside",
          { class: span.look, x: (start + end) / 2, y: y + pitch / 2 + 4 },
          span.text,
        ),
    ];
  }

  const marks = [
    timeAxis(spec, x, top, bottom),
    isLong && timeAxis(spec, x, -5, -5),
    prices.length > 0 && tariff(prices, to, x, left, top, first - 10),
    rows.map(({ label, spans }, k) => {
      const y = first + k * pitch;
      const short = shortened(label, longest);
      return [
        h("text.end.strong", { x: left - 8, y: y + pitch / 2 + 4 }, short),
        h("line.grid", { x1: left, x2: right, y1: y + pitch / 2, y2: y + pitch / 2 }),
        spans.map((span) => bar(span, y)),
      ];
    }),
    nowLine(spec, x, top, bottom),
  ];

  /**
   * @param {number} pixel
   * @param {number | null} y
   */
  function readout(pixel, y) {
    const time = Math.round(x.invert(pixel));
    const pointed = y === null ? 0 : Math.floor((y - first) / pitch);
    const start = Math.max(Math.min(pointed - MOST_LINES / 2, rows.length - MOST_LINES), 0);
    const lines = rows.slice(start, start + MOST_LINES).map(({ label, spans }) => {
      const span = spans.find((each) => each.from <= time && time <= each.to);
      return [label, span ? `${span.text}, ${clock(span.from)} to ${clock(span.to)}` : "–"];
    });
    const then = prices.findLast(([at]) => at <= time);
    return {
      x: pixel,
      title: dayAndClock(time),
      lines: then ? [["Price", price(then[1])], ...lines] : lines,
    };
  }

  const used = new Set(rows.flatMap((row) => row.spans.map((span) => span.look)));
  const legend = Object.entries(LOOKS).filter(([look]) => used.has(look));
  if (prices.length) legend.unshift(["tariff", `Tariff, ${priceUnit()}`]);
  return { height: bottom + 22, left, right, marks, legend, readout };
}
