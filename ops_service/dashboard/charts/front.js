// Plans that trade cost against reliability, each as a dot.

import { h } from "../core/dom.js";
import { money, number } from "../core/units.js";
import { bottomAxis, linear, surface, valueAxis, valueRange } from "./surface.js";

/** @typedef {{ cost: number, index: number, knee?: boolean, isOwn?: boolean }} Dot */

/**
 * @typedef {object} FrontSpec
 * @property {string} label
 * @property {string} indexName
 * @property {Dot[]} points
 * @property {Dot | null} own The plan on show.
 */

/** @param {FrontSpec} spec */
export const frontChart = (spec) => surface(spec, draw);

/**
 * @param {FrontSpec} spec
 * @param {number} width
 */
function draw({ points, own, indexName }, width) {
  const [height, left, right, top, bottom] = [250, 56, width - 24, 26, 210];
  const all = own ? [...points, { ...own, isOwn: true }] : points;
  const costs = valueRange(
    all.map((each) => each.cost),
    (right - left) / 70,
  );
  const indices = valueRange(
    all.map((each) => each.index),
    6,
  );
  const x = linear(costs.low, costs.high, left, right);
  const y = linear(indices.low, indices.high, bottom, top);
  const path = points
    .toSorted((a, b) => a.cost - b.cost)
    .map((each) => `${x(each.cost)},${y(each.index)}`);
  /** @param {Dot} point */
  const dot = ({ cost, index, knee, isOwn }) =>
    isOwn
      ? h("rect.dot.own", { x: x(cost) - 5, y: y(index) - 5, width: 10, height: 10 })
      : h("circle.dot", { class: knee && "knee", cx: x(cost), cy: y(index), r: knee ? 7 : 4 });
  const marks = [
    valueAxis(indices.ticks, y, left, right),
    bottomAxis(costs.ticks, x, top, bottom),
    h("text", { x: 0, y: 10 }, `${indexName} index`),
    h("text.end", { x: right, y: height - 4 }, "Cost"),
    h("polyline.line.estimated", { points: path.join(" ") }),
    all.map(dot),
  ];

  /**
   * @param {number} pixel
   * @param {number | null} row
   */
  function readout(pixel, row) {
    /** @param {Dot} each */
    const distance = (each) =>
      Math.hypot(x(each.cost) - pixel, row === null ? 0 : y(each.index) - row);
    const near = all.reduce((a, b) => (distance(b) < distance(a) ? b : a));
    const title = near.isOwn ? "This plan" : near.knee ? "Best compromise" : "Alternative";
    return {
      x: x(near.cost),
      title,
      lines: [
        ["Cost", money(near.cost)],
        ["Index", number(near.index, 3)],
      ],
    };
  }

  const legend = [
    ["dot", "Alternative"],
    ["dot knee", "Best compromise"],
    ...(own ? [["dot own", "This plan"]] : []),
  ];
  return { height, left, right, marks, legend, readout };
}
