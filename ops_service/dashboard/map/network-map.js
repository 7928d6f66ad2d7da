// A map that a view can show: the network, a layer over it, and the element under the pointer.

import { Remote, every, url } from "../core/api.js";
import { h, patch } from "../core/dom.js";
import { hasEstimate, live, theme } from "../core/store.js";
import { sentence, system } from "../core/units.js";
import { standingAlarms } from "../parts/alarms.js";
import { button, waiting } from "../parts/widgets.js";
import { onMercator, paintBackground } from "./background.js";
import { Camera, steer } from "./camera.js";
import { makeScene } from "./layers.js";
import { paint } from "./painter.js";

/** @import { Places } from "./camera.js" */
/** @import { LayerName, LayerValues, Scene } from "./layers.js" */

// `k` is an element's place in its list, and `a` and `b` are the places of a link's nodes.
/** @typedef {Api.Node & { of: "node", k: number }} MapNode */
/** @typedef {Api.Link & { of: "link", k: number, a: number, b: number }} MapLink */
/** @typedef {MapNode | MapLink} MapElement */
/** @typedef {ReturnType<typeof index>} Network */
/**
 * A mark on a link lies at its middle, or `toward` one of its nodes.
 * @typedef {{ element?: MapElement, toward?: MapNode, shape: string, fill: string, label?: string, isUpright?: boolean }} Mark
 */

const ALARM_SHAPES = { urgent: "diamond", high: "up", medium: "tank", low: "dot" };
const REACH = 12;
const MOST_KEYS = 12;
const layout = new Remote();
const present = new Remote();
/** @type {Network | null} */
let indexed = null;

/** @param {Api.NetworkView} given */
function index(given) {
  /** @type {MapNode[]} */
  const nodes = given.nodes.map((node, k) => ({
    ...node,
    ...(given.longitudes_latitudes && onMercator(given.longitudes_latitudes[k])),
    k,
    of: "node",
  }));
  const numbers = Object.fromEntries(nodes.map(({ id, k }) => [id, k]));
  /** @type {MapLink[]} */
  const links = given.links.map((link, k) => ({
    ...link,
    k,
    of: "link",
    a: numbers[link.start],
    b: numbers[link.end],
  }));
  return {
    given,
    nodes,
    links,
    node: new Map(nodes.map((each) => [each.id, each])),
    link: new Map(links.map((each) => [each.id, each])),
    names: [...nodes, ...links].map(elementName),
    junctions: nodes.filter((each) => each.kind === "junction"),
    stores: nodes.filter((each) => each.kind !== "junction"),
    machines: links.filter((each) => !["pipe", "check_valve"].includes(each.kind)),
  };
}

/** The network with its elements numbered, or null while it is being fetched. */
export function theNetwork() {
  const given = layout.read(url("network"));
  if (given && given !== indexed?.given) indexed = index(given);
  return indexed;
}

export const presentValues = () => (hasEstimate() ? present.read(url("map"), every(3)) : null);

/** @param {MapElement} element */
export function elementName({ kind, id }) {
  return `${/^(p[rsbc]|[ft]c|gp)v$/.test(kind) ? kind.toUpperCase() : sentence(kind.replace("_", " "))} ${id}`;
}

/**
 * @param {MapLink} link
 * @param {Places} places
 * @param {number} x
 * @param {number} y
 */
function distanceToLink({ a, b }, { xs, ys }, x, y) {
  const [dx, dy] = [xs[b] - xs[a], ys[b] - ys[a]];
  const along = Math.min(
    Math.max(((x - xs[a]) * dx + (y - ys[a]) * dy) / (dx * dx + dy * dy || 1), 0),
    1,
  );
  return Math.hypot(xs[a] + along * dx - x, ys[a] + along * dy - y);
}

/**
 * The worst alarm of each place. One about a whole zone lies at a node in it.
 * @param {Network} network
 * @returns {Mark[]}
 */
function alarmMarks(network) {
  /** @param {Api.Alarm} alarm */
  const elementOf = ({ node, link, zone }) => {
    const inZone = Object.hasOwn(live.site.zones, zone ?? "") ? live.site.zones[zone ?? ""] : [];
    return link ? network.link.get(link) : network.node.get(node ?? inZone[inZone.length >> 1]);
  };
  return [...Map.groupBy(standingAlarms(), elementOf)].reverse().map(([element, own]) => {
    const [{ priority, kind, node, link, zone }] = own;
    const where = node || link ? "" : ` in ${zone}`;
    const more = own.length > 1 ? ` and ${own.length - 1} more` : "";
    const label = `Alarm: ${kind.replaceAll("_", " ")}${where}${more}`;
    return { element, shape: ALARM_SHAPES[priority], fill: priority, label, isUpright: true };
  });
}

export class NetworkMap {
  #isDue = false;
  camera = new Camera([]);
  /** @type {Network | null} */
  network = null;
  /** @type {Scene | null} */
  scene = null;
  /** @type {unknown[]} What the scene was made from. */
  inputs = [];
  /** @type {Places} */
  places = { xs: [], ys: [] };
  /** @type {Mark[]} */
  marks = [];
  /** @type {string[]} */
  running = [];
  /** @type {HTMLCanvasElement | null} */
  canvas = null;
  /** @type {HTMLElement | null} */
  overlay = null;
  /** @type {string | null} Of what was last painted. */
  signature = null;

  /**
   * `pick(element)` hears of a click. A map that `isMain` in its view takes the wheel and touch.
   * @param {{ pick: (element: MapElement | null) => void, isMain?: boolean }} options
   */
  constructor({ pick, isMain = false }) {
    this.pick = pick;
    this.isMain = isMain;
  }

  /**
   * A mark without an element is left out.
   * @template {LayerName} L
   * @param {L} layer
   * @param {LayerValues[L] | null | undefined} values
   * @param {Mark[]} marks
   */
  show(layer, values, marks = []) {
    const network = theNetwork();
    if (!network) return waiting(layout);
    if (network !== this.network) {
      if (this.network?.nodes.length !== network.nodes.length)
        this.camera = new Camera(network.nodes);
      this.network = network;
      this.canvas = null;
    }
    const inputs = [network, layer, values, system()];
    if (!this.scene || inputs.some((each, k) => each !== this.inputs[k])) {
      this.inputs = inputs;
      this.scene = makeScene(network, layer, values);
      this.signature = null;
    }
    const isolated = live.state.devices.filter((each) => each.isolated);
    const shut = isolated.map(({ id }) => ({
      element: network.link.get(id),
      shape: "valve",
      fill: "medium",
      label: `${id} isolated`,
    }));
    this.marks = [...this.scene.marks, ...shut, ...alarmMarks(network), ...marks].filter(
      (mark) => mark.element,
    );
    this.running = live.state.pumps.filter((pump) => pump.speed).map((pump) => pump.id);
    /** @param {string} label @param {string} name @param {() => void} act */
    const tool = (label, name, act) => {
      const onclick = () => {
        act();
        this.#repaint();
      };
      return button(label, onclick, { "aria-label": name, title: name });
    };
    /** @param {Scene["styles"][number]} style */
    const key = ({ name, colour, shape }) =>
      h("span", h("i.swatch", { class: shape, style: { background: `var(--${colour})` } }), name);
    const credit = live.site.background?.attribution;
    const labels = this.marks.flatMap(({ element, label, isUpright }) =>
      element && isUpright ? `${label} at ${elementName(element)}. ` : [],
    );
    return h(
      "div.map",
      { class: this.isMain && "main" },
      h(
        "div.sheet",
        h("canvas", {
          hook: (canvas) => this.#attach(/** @type {HTMLCanvasElement} */ (canvas)),
          tabindex: 0,
          role: "img",
          "aria-label": `Map of the network. ${labels.slice(-MOST_KEYS).join("")}Arrow keys pan; plus and minus zoom.`,
        }),
        h("div.overlay", { hook: (element) => (this.overlay = element) }),
        credit && h("small.credit", credit),
        h(
          "div.zoom",
          tool("+", "Zoom in", () => this.camera.zoomBy(1.6)),
          tool("−", "Zoom out", () => this.camera.zoomBy(1 / 1.6)),
          tool("Fit", "Fit the whole network", () => this.camera.fit()),
        ),
      ),
      h("div.legend", this.scene.styles.slice(0, MOST_KEYS).map(key)),
    );
  }

  /** @param {MapElement} element */
  centreOn(element) {
    if (!this.network) return;
    const { nodes } = this.network;
    const [a, b] =
      element.of === "node" ? [element, element] : [nodes[element.a], nodes[element.b]];
    this.camera.moveTo(
      (a.x + b.x) / 2,
      (a.y + b.y) / 2,
      Math.max(this.camera.zoom, Math.sqrt(nodes.length) / 5),
    );
    this.signature = null;
  }

  /**
   * Shows these links with their surroundings. With none, it shows the whole network.
   * @param {MapLink[]} links
   */
  frame(links) {
    const ends = links.flatMap(({ a, b }) => [a, b].flatMap((k) => this.network?.nodes[k] ?? []));
    if (ends.length) this.camera.frame(ends, Math.sqrt(this.network?.nodes.length ?? 1) / 2.5);
    else this.camera.fit();
    this.signature = null;
  }

  /** @param {HTMLCanvasElement} canvas */
  #attach(canvas) {
    if (canvas !== this.canvas) {
      [this.canvas, this.signature] = [canvas, null];
      steer(canvas, this.camera, {
        takesWheel: this.isMain,
        moved: () => {
          this.#hover(null, 0, 0);
          this.#repaint();
        },
        clicked: (x, y) => this.pick(this.#elementAt(x, y)),
        hovered: (x, y) => this.#hover(this.#elementAt(x, y), x, y),
        left: () => this.#hover(null, 0, 0),
      });
    }
    const marks = this.marks.map(({ element, label, fill }) => [
      element?.of,
      element?.k,
      label,
      fill,
    ]);
    const signature = JSON.stringify([
      canvas.clientWidth,
      canvas.clientHeight,
      devicePixelRatio,
      theme(),
      marks,
      this.running,
    ]);
    if (signature !== this.signature) this.#paint();
    this.signature = signature;
  }

  #repaint = () => {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#paint();
    });
  };

  #paint() {
    const { canvas, camera, network, scene } = this;
    const pen = canvas?.getContext("2d");
    if (!canvas || !pen || !network || !scene) return;
    [camera.width, camera.height] = [canvas.clientWidth, canvas.clientHeight];
    for (const side of /** @type {const} */ (["width", "height"])) {
      const pixels = Math.round(camera[side] * devicePixelRatio);
      if (canvas[side] !== pixels) canvas[side] = pixels;
    }
    const style = getComputedStyle(canvas);
    /** @type {Record<string, string>} */
    const colours = {};
    /** @param {string} name */
    const colour = (name) => (colours[name] ??= style.getPropertyValue(`--${name}`));
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, camera.width, camera.height);
    paintBackground(pen, camera, theme() === "dark", this.#repaint);
    this.places = camera.project(network.nodes);
    paint(
      pen,
      camera,
      network,
      this.places,
      { ...scene, marks: this.marks, running: new Set(this.running) },
      colour,
    );
  }

  /**
   * Nodes and machines are small, so they win over a pipe that is a little nearer.
   * @param {number} x
   * @param {number} y
   * @returns {MapElement | null}
   */
  #elementAt(x, y) {
    if (!this.network) return null;
    const { xs, ys } = this.places;
    /** @type {MapElement | null} */
    let best = null;
    let least = REACH;
    /** @param {MapElement} element @param {number} distance */
    const weigh = (element, distance) => {
      if (distance < least) [best, least] = [element, distance];
    };
    for (const node of this.network.nodes)
      weigh(node, Math.hypot(xs[node.k] - x, ys[node.k] - y) - 6);
    for (const link of this.network.machines) {
      weigh(
        link,
        Math.hypot((xs[link.a] + xs[link.b]) / 2 - x, (ys[link.a] + ys[link.b]) / 2 - y) - 7,
      );
    }
    for (const link of this.network.links) weigh(link, distanceToLink(link, this.places, x, y));
    return best;
  }

  /**
   * @param {MapElement | null} element
   * @param {number} x
   * @param {number} y
   */
  #hover(element, x, y) {
    if (!this.canvas || !this.overlay) return;
    this.canvas.style.cursor = element ? "pointer" : "";
    const isLeft = x > this.camera.width / 2;
    const style = {
      left: `${x + (isLeft ? -14 : 14)}px`,
      top: `${y + 10}px`,
      transform: isLeft ? "translateX(-100%)" : "none",
    };
    patch(
      this.overlay,
      element &&
        h("div.readout", { style }, h("b", elementName(element)), this.scene?.tell(element)),
    );
  }
}
