// Paints the network on a canvas. Elements that look alike go out as one path, which keeps
// thousands of them smooth.

import { titled } from "../parts/areas.js";

/** @import { Places } from "./camera.js" */
/** @import { Scene } from "./layers.js" */
/** @import { MapLink, Network } from "./network-map.js" */

/** @typedef {[text: string, place: number[], tone: string]} Label */

/** @typedef {[left: number, top: number, wide: number, high: number]} Box */

const ROOM_FOR_A_NAME = 12_000;
const MOST_ARROWS = 400;

/**
 * Outlines of unit size. A node with any other shape is a dot.
 * @type {Record<string, number[][]>}
 */
const SHAPES = {
  tank: [
    [-1, -1],
    [1, -1],
    [1, 1],
    [-1, 1],
  ],
  reservoir: [
    [-1.4, -0.9],
    [1.4, -0.9],
    [0.8, 0.9],
    [-0.8, 0.9],
  ],
  down: [
    [-1.2, -1],
    [1.2, -1],
    [0, 1.2],
  ],
  up: [
    [-1.2, 1],
    [1.2, 1],
    [0, -1.2],
  ],
  diamond: [
    [0, -1.3],
    [1.3, 0],
    [0, 1.3],
    [-1.3, 0],
  ],
  arrow: [
    [-0.8, -0.8],
    [1.1, 0],
    [-0.8, 0.8],
  ],
  valve: [
    [-1.1, -0.8],
    [1.1, 0.8],
    [1.1, -0.8],
    [-1.1, 0.8],
  ],
};

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {string} shape
 * @param {number} x
 * @param {number} y
 * @param {number} size
 * @param {number} angle
 */
function trace(pen, shape, x, y, size, angle = 0) {
  if (!SHAPES[shape]) {
    if (size < 2.5) return pen.rect(x - size, y - size, 2 * size, 2 * size);
    pen.moveTo(x + size, y);
    return pen.arc(x, y, size, 0, 2 * Math.PI);
  }
  const [cos, sin] = [size * Math.cos(angle), size * Math.sin(angle)];
  for (const [k, [a, b]] of SHAPES[shape].entries())
    pen[k ? "lineTo" : "moveTo"](x + a * cos - b * sin, y + a * sin + b * cos);
  pen.closePath();
}

/**
 * `scene` is what a layer makes of the network, and `colour` looks up a colour of the theme.
 * @param {CanvasRenderingContext2D} pen
 * @param {{ width: number, height: number }} view
 * @param {Network} network
 * @param {Places} places
 * @param {Scene & { running: Set<string> }} scene
 * @param {(name: string) => string} colour
 */
export function paint(pen, { width, height }, network, { xs, ys }, scene, colour) {
  const { nodes, links } = network;
  /** @param {number} k */
  const isIn = (k) => xs[k] > -20 && xs[k] < width + 20 && ys[k] > -20 && ys[k] < height + 20;
  /** @param {MapLink} link */
  const crosses = ({ a, b }) =>
    Math.max(xs[a], xs[b]) > 0 &&
    Math.min(xs[a], xs[b]) < width &&
    Math.max(ys[a], ys[b]) > 0 &&
    Math.min(ys[a], ys[b]) < height;
  /** @param {MapLink} link @returns {[x: number, y: number]} */
  const middle = ({ a, b }) => [(xs[a] + xs[b]) / 2, (ys[a] + ys[b]) / 2];
  /** @param {MapLink} link */
  const heading = ({ a, b }) => Math.atan2(ys[b] - ys[a], xs[b] - xs[a]);
  const inView = nodes.filter((node) => isIn(node.k));
  const radius = Math.min(Math.max(Math.sqrt((width * height) / (inView.length + 1)) / 14, 1.5), 6);
  /** @type {Label[]} */
  const labels = [];
  /** @type {Box[]} What no label may cover. The first is the zoom buttons. */
  const taken = [[width - 40, 0, 40, 110]];

  /**
   * @param {string} shape
   * @param {number[]} place
   * @param {number} size
   * @param {string} fill
   * @param {number} [angle]
   */
  function symbol(shape, [x, y], size, fill, angle) {
    pen.beginPath();
    trace(pen, shape, x, y, size, angle);
    Object.assign(pen, { fillStyle: colour(fill), strokeStyle: colour("text"), lineWidth: 1.2 });
    if (fill !== "none") pen.fill();
    pen.stroke();
    taken.push([x - size, y - size, 2 * size, 2 * size]);
  }

  for (const [style, members] of scene.links) {
    pen.beginPath();
    for (const link of members.filter(crosses)) {
      pen.moveTo(xs[link.a], ys[link.a]);
      pen.lineTo(xs[link.b], ys[link.b]);
    }
    Object.assign(pen, {
      strokeStyle: colour(style.colour),
      lineWidth: (style.width ?? 1) * (radius < 2.5 ? 0.7 : 1),
    });
    pen.stroke();
  }
  if (scene.flows && inView.length <= MOST_ARROWS) {
    pen.beginPath();
    for (const link of links.filter(crosses)) {
      const flow = scene.flows[link.k];
      const isLong = Math.hypot(xs[link.a] - xs[link.b], ys[link.a] - ys[link.b]) > 26;
      if (isLong && Math.abs(flow) > 0.05)
        trace(pen, "arrow", ...middle(link), 5, heading(link) + (flow < 0 ? Math.PI : 0));
    }
    pen.fillStyle = colour("text");
    pen.fill();
  }
  for (const [style, members] of scene.nodes) {
    pen.beginPath();
    const size = Math.max(radius * (style.size ?? 1), style.least ?? 0);
    for (const { k } of members) if (isIn(k)) trace(pen, style.shape ?? "dot", xs[k], ys[k], size);
    pen.fillStyle = colour(style.colour);
    pen.fill();
  }

  const size = Math.max(radius + 2, 4.5);
  for (const link of network.machines.filter(crosses)) {
    if (link.kind === "pump") {
      symbol("dot", middle(link), size + 1, "card");
      symbol(
        "arrow",
        middle(link),
        size * 0.55,
        scene.running.has(link.id) ? "text" : "card",
        heading(link),
      );
      labels.push([titled("pump", link.id), middle(link), "muted"]);
    } else symbol("valve", middle(link), size * 0.8, "card", heading(link));
  }
  for (const node of network.stores.filter(({ k }) => isIn(k))) {
    symbol(node.kind, [xs[node.k], ys[node.k]], size, "card");
    labels.unshift([
      node.kind === "tank" ? titled("tank", node.id) : node.id,
      [xs[node.k], ys[node.k]],
      "text",
    ]);
  }
  if (inView.length > 1000) [labels.length, taken.length] = [0, 1];
  for (const { element, toward, shape, fill, label, isUpright } of scene.marks) {
    if (!element) continue;
    const centre = element.of === "link" ? middle(element) : [xs[element.k], ys[element.k]];
    const end = toward ? [xs[toward.k], ys[toward.k]] : centre;
    const place = centre.map((each, k) => (each + end[k]) / 2);
    symbol(
      shape,
      place,
      fill === "none" ? 13 : 8,
      fill,
      element.of === "link" && !isUpright ? heading(element) : 0,
    );
    if (label) labels.unshift([label, place, "text"]);
  }
  if (inView.length * ROOM_FOR_A_NAME <= width * height) {
    for (const { id, k, kind } of inView)
      if (kind === "junction") labels.push([id, [xs[k], ys[k]], "muted"]);
  }
  write(pen, labels, taken, { width, height }, colour);
}

/**
 * The first labels have the right of way. One that finds no free side of its place is left out.
 * @param {CanvasRenderingContext2D} pen
 * @param {Label[]} labels
 * @param {Box[]} taken
 * @param {{ width: number, height: number }} view
 * @param {(name: string) => string} colour
 */
function write(pen, labels, taken, { width, height }, colour) {
  Object.assign(pen, {
    font: `12px ${colour("font")}`,
    strokeStyle: colour("card"),
    lineWidth: 4,
    lineJoin: "round",
  });
  /** @param {Box} box */
  const isFree = ([x, y, wide, high]) =>
    x >= 0 &&
    y >= 0 &&
    x + wide <= width &&
    y + high <= height &&
    !taken.some(([a, b, c, d]) => x < a + c && a < x + wide && y < b + d && b < y + high);
  for (const [text, [x, y], tone] of labels) {
    const wide = pen.measureText(text).width + 6;
    const sides = [-17, 2, -8, -32, 17].flatMap((down) =>
      [x + 13, x - 13 - wide].map((left) => /** @type {Box} */ ([left, y + down, wide, 15])),
    );
    const box = sides.slice(0, tone === "muted" ? 4 : undefined).find(isFree);
    if (!box) continue;
    taken.push(box);
    pen.fillStyle = colour(tone);
    pen.strokeText(text, box[0] + 3, box[1] + 12);
    pen.fillText(text, box[0] + 3, box[1] + 12);
  }
}
