// Streets under the network, from the tile server that the site file names.

import { live } from "../core/store.js";

/** @import { Camera } from "./camera.js" */

const TILE = 256;
const MOST_KEPT = 300;
const MOST_IN_VIEW = 150;
const RETRY_MS = 60_000;
/** @type {Map<string, { image: HTMLImageElement, at: number, waiting: Set<() => void> }>} */
const tiles = new Map();

/**
 * In Web Mercator, with the world as a square from (0, -1) to (1, 0).
 * @param {number[]} place Longitude and latitude.
 */
export function onMercator([longitude, latitude]) {
  const angle = (Math.min(Math.max(latitude, -85), 85) * Math.PI) / 180;
  return { x: longitude / 360 + 0.5, y: Math.asinh(Math.tan(angle)) / (2 * Math.PI) - 0.5 };
}

/**
 * Null until it has come.
 * @param {string} address
 * @param {() => void} arrived
 */
function tile(address, arrived) {
  let known = tiles.get(address);
  const hasFailed = known?.image.complete && !known.image.naturalWidth;
  if (!known || (hasFailed && Date.now() - known.at > RETRY_MS)) {
    const [image, waiting] = [new Image(), /** @type {Set<() => void>} */ (new Set())];
    image.onload = () => {
      for (const repaint of waiting) repaint();
    };
    image.referrerPolicy = "strict-origin"; // public tile servers ask who is calling
    image.src = address;
    known = { image, at: Date.now(), waiting };
  }
  tiles.delete(address);
  tiles.set(address, known);
  for (const old of [...tiles.keys()].slice(0, -MOST_KEPT)) tiles.delete(old);
  if (!known.image.complete) known.waiting.add(arrived);
  return known.image.complete && known.image.naturalWidth ? known.image : null;
}

/**
 * It is grey and pale, so that colour still means trouble.
 * @param {CanvasRenderingContext2D} pen
 * @param {Camera} camera
 * @param {boolean} isDark
 * @param {() => void} repaint
 */
export function paintBackground(pen, { x, y, scale, width, height }, isDark, repaint) {
  const { tiles: pattern, max_zoom = 19 } = live.site.background ?? {};
  if (!pattern || !width) return;
  const z = Math.min(Math.max(Math.round(Math.log2(scale / TILE)), 0), max_zoom);
  const [across, side] = [2 ** z, scale / 2 ** z];
  const [left, top] = [width / 2 - x * scale, height / 2 + y * scale];
  /** @param {number} origin @param {number} size */
  const inView = (origin, size) => {
    const first = Math.max(Math.floor(-origin / side), 0);
    const last = Math.min(Math.floor((size - origin) / side), across - 1);
    return Array.from({ length: Math.max(last - first + 1, 0) }, (_, k) => first + k);
  };
  const places = inView(left, width).flatMap((i) => inView(top, height).map((j) => [i, j]));
  pen.save();
  pen.filter = `grayscale(1)${isDark ? " invert(1)" : ""}`;
  pen.globalAlpha = 0.45;
  for (const [i, j] of places.slice(0, MOST_IN_VIEW)) {
    const address = pattern
      .replaceAll("{z}", `${z}`)
      .replaceAll("{x}", `${i}`)
      .replaceAll("{y}", `${j}`);
    const image = tile(address, repaint);
    const [a, b, c, d] = [
      left + i * side,
      top + j * side,
      left + (i + 1) * side,
      top + (j + 1) * side,
    ].map(Math.round);
    if (image) pen.drawImage(image, a, b, c - a, d - b);
  }
  pen.restore();
}
