// Which part of the network is in view, and the gestures and keys that move it.

/** @typedef {{ xs: number[], ys: number[] }} Places Pixels, in the order of the nodes. */

const CLICK_PIXELS = 5;
const MARGIN = 36;

/** @param {number[]} values */
const span = (values) =>
  values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);

export class Camera {
  // The middle of the view in the network's coordinates; a zoom of 1 shows it all.
  x = 0;
  y = 0;
  zoom = 1;
  // The size of the view in pixels.
  width = 0;
  height = 0;
  // The bounds of the network.
  west = 0;
  east = 0;
  south = 0;
  north = 0;

  /** @param {Api.Node[]} nodes */
  constructor(nodes) {
    [this.west, this.east] = span(nodes.map((node) => node.x));
    [this.south, this.north] = span(nodes.map((node) => node.y));
    this.fit();
  }

  fit() {
    this.moveTo((this.west + this.east) / 2, (this.south + this.north) / 2, 1);
  }

  /**
   * Has these nodes fill about half of the view.
   * @param {Api.Node[]} nodes
   * @param {number} mostZoom
   */
  frame(nodes, mostZoom) {
    const [west, east] = span(nodes.map((node) => node.x));
    const [south, north] = span(nodes.map((node) => node.y));
    const whole = Math.max(this.east - this.west, this.north - this.south);
    const zoom = whole / (2 * Math.max(east - west, north - south, 1e-9));
    this.moveTo((west + east) / 2, (south + north) / 2, Math.max(Math.min(zoom, mostZoom), 1));
  }

  /**
   * @param {number} x
   * @param {number} y
   * @param {number} zoom
   */
  moveTo(x, y, zoom) {
    [this.x, this.y, this.zoom] = [x, y, zoom];
  }

  get scale() {
    const across = Math.max(this.width - 2 * MARGIN, 1) / (this.east - this.west || 1e-9);
    const down = Math.max(this.height - 2 * MARGIN, 1) / (this.north - this.south || 1e-9);
    return this.zoom * Math.min(across, down);
  }

  /**
   * Each node's place on the screen.
   * @param {Api.Node[]} nodes
   */
  project(nodes) {
    const { scale } = this;
    return {
      xs: nodes.map((node) => this.width / 2 + (node.x - this.x) * scale),
      ys: nodes.map((node) => this.height / 2 - (node.y - this.y) * scale),
    };
  }

  /**
   * @param {number} right
   * @param {number} down
   */
  pan(right, down) {
    this.x -= right / this.scale;
    this.y += down / this.scale;
  }

  /**
   * What is under the given pixel stays there.
   * @param {number} factor
   * @param {number} x
   * @param {number} y
   */
  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    this.pan(this.width / 2 - x, this.height / 2 - y);
    this.zoom = Math.min(Math.max(this.zoom * factor, 0.5), 2000);
    this.pan(x - this.width / 2, y - this.height / 2);
  }
}

/**
 * @typedef {object} Steering
 * @property {() => void} moved
 * @property {(x: number, y: number) => void} clicked
 * @property {(x: number, y: number) => void} hovered
 * @property {() => void} left
 * @property {boolean} takesWheel
 */

/**
 * Where the map is only a part of a page, the wheel scrolls the page unless Ctrl is held.
 * @param {HTMLElement} canvas
 * @param {Camera} camera
 * @param {Steering} steering
 */
export function steer(canvas, camera, { moved, clicked, hovered, left, takesWheel }) {
  /** @type {Map<number, [x: number, y: number]>} */
  const pointers = new Map();
  let travelled = 0;

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    if (!pointers.size) travelled = 0;
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
  };
  canvas.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
    const before = pointers.get(pointerId);
    if (!before) return hovered(x, y);
    const [oldX, oldY] = before;
    const other = [...pointers].find(([id]) => id !== pointerId)?.[1];
    if (other) {
      /** @param {number} a @param {number} b */
      const apart = (a, b) => Math.hypot(a - other[0], b - other[1]) || 1;
      camera.zoomBy(apart(x, y) / apart(oldX, oldY), ...other);
    } else camera.pan(x - oldX, y - oldY);
    travelled += Math.hypot(x - oldX, y - oldY);
    pointers.set(pointerId, [x, y]);
    moved();
  };
  canvas.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && travelled < CLICK_PIXELS)
      clicked(event.offsetX, event.offsetY);
  };
  canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onpointerleave = () => left();
  canvas.onwheel = (event) => {
    if (!takesWheel && !event.ctrlKey) return;
    event.preventDefault();
    camera.zoomBy(
      Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)),
      event.offsetX,
      event.offsetY,
    );
    moved();
  };
  canvas.onkeydown = (event) => {
    const act = {
      ArrowLeft: () => camera.pan(60, 0),
      ArrowRight: () => camera.pan(-60, 0),
      ArrowUp: () => camera.pan(0, 60),
      ArrowDown: () => camera.pan(0, -60),
      "+": () => camera.zoomBy(1.4),
      "=": () => camera.zoomBy(1.4),
      "-": () => camera.zoomBy(1 / 1.4),
      0: () => camera.fit(),
    }[event.key];
    if (!act || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    act();
    moved();
  };
}
