// What all charts share: sizing, axes, the legend, and a read-out for the pointer and the keys.

import { h, patch } from "../core/dom.js";
import { timeTicks } from "../core/time.js";
import { number, system } from "../core/units.js";

/** @import { Child } from "../core/dom.js" */

/** @typedef {{ from: number, to: number, now?: number }} Period */
/** @typedef {ReturnType<typeof linear>} Scale */
/** @typedef {[value: number, label: string]} Tick */
/** @typedef {{ x: number, y: number | null }} Cursor The keys give it no `y`. */
/** @typedef {{ x: number, title: string, lines: string[][] }} Readout Lines are name and value. */

/**
 * @typedef {object} Drawn
 * @property {number} height
 * @property {number} left
 * @property {number} right
 * @property {Child} marks
 * @property {(string | undefined)[][]} legend Each entry is a look and its name.
 * @property {(x: number, y: number | null) => Readout} readout
 */

const KEY_STEPS = 48;
/** @type {WeakMap<HTMLElement, Surface>} */
const surfaces = new WeakMap();

/**
 * A chart is drawn again only if its spec or width changes.
 * @template {{ label: string }} Spec
 * @param {Spec} spec
 * @param {(spec: Spec, width: number) => Drawn} draw
 */
export function surface(spec, draw) {
  /** @param {HTMLElement} element */
  const hook = (element) => {
    if (!surfaces.has(element)) surfaces.set(element, new Surface(element));
    surfaces.get(element)?.show(spec, draw);
  };
  return h("div.chart", { hook, tabindex: 0, role: "group", "aria-label": spec.label });
}

class Surface {
  /** @type {Cursor | null} */
  cursor = null;
  signature = "";

  /** @param {HTMLElement} element */
  constructor(element) {
    this.element = element;
    patch(element, h("div.picture"), h("div.legend"), h("div.overlay", { "aria-live": "polite" }));
    this.picture = element.children[0];
    this.legend = element.children[1];
    this.overlay = element.children[2];
    element.onpointermove = element.onpointerdown = (event) => {
      const box = element.getBoundingClientRect();
      this.point({ x: event.clientX - box.left, y: event.clientY - box.top });
    };
    element.onpointerleave = (event) => event.pointerType === "mouse" && this.point(null);
    element.onblur = () => this.point(null);
    element.onkeydown = (event) => this.step(event);
  }

  /**
   * @template Spec
   * @param {Spec} spec
   * @param {(spec: Spec, width: number) => Drawn} draw
   */
  show(spec, draw) {
    const width = this.element.clientWidth;
    const signature = JSON.stringify([spec, width, system()]);
    if (!width || signature === this.signature) return;
    this.signature = signature;
    this.drawn = draw(spec, width);
    const { height, marks, legend } = this.drawn;
    patch(this.picture, h("svg", { width, height, "aria-hidden": true }, marks));
    patch(
      this.legend,
      legend.map(([look, name]) => h("span", h("i.key", { class: look }), name)),
    );
    this.point(this.cursor);
  }

  /** @param {KeyboardEvent} event */
  step(event) {
    const way = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!way || !this.drawn) return;
    event.preventDefault();
    const { left, right } = this.drawn;
    const x = (this.cursor?.x ?? left) + (way * (right - left)) / KEY_STEPS;
    this.point({ x: Math.min(Math.max(x, left), right), y: null });
  }

  /** @param {Cursor | null} cursor */
  point(cursor) {
    if (!this.drawn) return;
    this.cursor = cursor;
    const { left, right, height, readout } = this.drawn;
    const found = cursor && cursor.x >= left && cursor.x <= right && readout(cursor.x, cursor.y);
    if (!found) return patch(this.overlay);
    const isLeft = found.x > (left + right) / 2;
    const style = {
      left: `${found.x + (isLeft ? -10 : 10)}px`,
      top: `${Math.max(Math.min((cursor.y ?? 0) - 30, height - 90), 0)}px`,
      transform: isLeft ? "translateX(-100%)" : "none",
    };
    patch(
      this.overlay,
      h("div.cursor", { style: { left: `${found.x}px`, height: `${height - 22}px` } }),
      h(
        "div.readout",
        { style },
        h("b", found.title),
        found.lines.map(([name, value]) => h("div", h("span", name), value)),
      ),
    );
  }
}

/**
 * Maps values to pixels, and back with `.invert`.
 * @param {number} low
 * @param {number} high
 * @param {number} start
 * @param {number} end
 */
export function linear(low, high, start, end) {
  const slope = (end - start) / (high - low || 1);
  /** @param {number} value */
  const place = (value) => Math.round(10 * (start + (value - low) * slope)) / 10;
  /** @param {number} pixel */
  place.invert = (pixel) => low + (pixel - start) / slope;
  return place;
}

/**
 * A range that holds the values, and round labelled ticks inside it.
 * @param {number[]} values
 * @param {number} most
 */
export function valueRange(values, most) {
  let [low, high] = values.reduce(
    ([a, b], value) => [Math.min(a, value), Math.max(b, value)],
    [Infinity, -Infinity],
  );
  if (!values.length) [low, high] = [0, 1];
  const margin = 0.08 * (high - low) || 0.05 * Math.abs(high) || 1;
  [low, high] = [low >= 0 ? Math.max(low - margin, 0) : low - margin, high + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * ([1, 2, 5].find((each) => each * power >= (high - low) / most) ?? 10);
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 8);
  /** @type {Tick[]} */
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++)
    ticks.push([k * step, number(k * step, digits)]);
  return { low, high, ticks };
}

/**
 * @param {Tick[]} ticks
 * @param {Scale} y
 * @param {number} left
 * @param {number} right
 */
export function valueAxis(ticks, y, left, right) {
  return ticks.map(([value, label]) => [
    h("line.grid", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    h("text.end", { x: left - 6, y: y(value) + 4 }, label),
  ]);
}

/**
 * @param {Tick[]} ticks
 * @param {Scale} x
 * @param {number} top
 * @param {number} bottom
 */
export function bottomAxis(ticks, x, top, bottom) {
  return ticks.map(([value, label]) => [
    h("line.grid", { x1: x(value), x2: x(value), y1: top, y2: bottom + 4 }),
    h("text.middle", { x: x(value), y: bottom + 17 }, label),
  ]);
}

/**
 * @param {Period} period
 * @param {Scale} x
 * @param {number} top
 * @param {number} bottom
 */
export function timeAxis({ from, to }, x, top, bottom) {
  return bottomAxis(timeTicks(from, to, Math.max((x(to) - x(from)) / 64, 2)), x, top, bottom);
}

/**
 * @param {Period} period
 * @param {Scale} x
 * @param {number} top
 * @param {number} bottom
 */
export function nowLine({ from, to, now }, x, top, bottom) {
  if (now === undefined || !(now >= from && now <= to)) return null;
  return [
    h("line.now", { x1: x(now), x2: x(now), y1: top - 3, y2: bottom }),
    h("text.middle.strong", { x: x(now), y: top - 7 }, "now"),
  ];
}
