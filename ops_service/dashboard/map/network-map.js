// A map that a view can show: the network, a layer over it, and the element under the pointer.

import { Remote, every, url } from "../core/api.js";
import { h, patch } from "../core/dom.js";
import { hasEstimate, live, theme } from "../core/store.js";
import { sentence, system } from "../core/units.js";
import { button, waiting } from "../parts/widgets.js";
import { Camera, steer } from "./camera.js";
import { makeScene } from "./layers.js";
import { paint } from "./painter.js";

const REACH = 12;
const MOST_KEYS = 12;
const layout = new Remote();
const present = new Remote();
let indexed = null;

/** The network with its elements numbered, or null while it is being fetched. */
export function theNetwork() {
  const given = layout.read(url("network"));
  if (given && given !== indexed?.given) {
    const nodes = given.nodes.map((node, k) => ({ ...node, k, of: "node" }));
    const node = new Map(nodes.map((each) => [each.id, each]));
    const links = given.links.map((link, k) => ({
      ...link,
      k,
      of: "link",
      a: node.get(link.start).k,
      b: node.get(link.end).k,
    }));
    indexed = {
      given,
      nodes,
      links,
      node,
      link: new Map(links.map((each) => [each.id, each])),
      junctions: nodes.filter((each) => each.kind === "junction"),
      stores: nodes.filter((each) => each.kind !== "junction"),
      machines: links.filter((each) => !["pipe", "check_valve"].includes(each.kind)),
    };
  }
  return indexed;
}

export const presentValues = () => (hasEstimate() ? present.read(url("map"), every(3)) : null);

export function elementName({ kind, id }) {
  return `${/^(p[rsbc]|[ft]c|gp)v$/.test(kind) ? kind.toUpperCase() : sentence(kind.replace("_", " "))} ${id}`;
}

function distanceToLink({ a, b }, { xs, ys }, x, y) {
  const [dx, dy] = [xs[b] - xs[a], ys[b] - ys[a]];
  const along = Math.min(
    Math.max(((x - xs[a]) * dx + (y - ys[a]) * dy) / (dx * dx + dy * dy || 1), 0),
    1,
  );
  return Math.hypot(xs[a] + along * dx - x, ys[a] + along * dy - y);
}

export class NetworkMap {
  #isDue = false;

  /** `pick(element)` hears of a click. A map that `isMain` in its view takes the wheel and touch. */
  constructor({ pick, isMain = false }) {
    Object.assign(this, { pick, isMain });
  }

  /** A mark is `{ element, shape, fill, label }`. */
  show(layer, values, marks = []) {
    const network = theNetwork();
    if (!network) return waiting(layout);
    if (network !== this.network) {
      const camera =
        this.network?.nodes.length === network.nodes.length
          ? this.camera
          : new Camera(network.nodes);
      Object.assign(this, { network, camera, canvas: null });
    }
    const inputs = [network, layer, values, system()];
    if (inputs.some((each, k) => each !== this.inputs?.[k])) {
      Object.assign(this, { inputs, scene: makeScene(network, layer, values), signature: null });
    }
    const isolated = live.state.devices.filter((each) => each.isolated);
    const shut = isolated.map(({ id }) => ({
      element: network.link.get(id),
      shape: "valve",
      fill: "medium",
      label: `${id} isolated`,
    }));
    this.marks = [...this.scene.marks, ...shut, ...marks].filter((mark) => mark.element);
    this.running = live.state.pumps.filter((pump) => pump.speed).map((pump) => pump.id);
    const tool = (label, name, act) =>
      button(label, () => (act(), this.#repaint()), { "aria-label": name, title: name });
    const key = ({ name, colour, shape }) =>
      h("span", h("i.swatch", { class: shape, style: { background: `var(--${colour})` } }), name);
    return h(
      "div.map",
      { class: this.isMain && "main" },
      h(
        "div.sheet",
        h("canvas", {
          hook: (canvas) => this.#attach(canvas),
          tabindex: 0,
          role: "img",
          "aria-label": "Map of the network. Arrow keys pan; plus and minus zoom.",
        }),
        h("div.overlay", { hook: (element) => (this.overlay = element) }),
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

  centreOn(element) {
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

  #attach(canvas) {
    if (canvas !== this.canvas) {
      Object.assign(this, { canvas, signature: null });
      steer(canvas, this.camera, {
        takesWheel: this.isMain,
        moved: () => (this.#hover(null), this.#repaint()),
        clicked: (x, y) => this.pick(this.#elementAt(x, y)),
        hovered: (x, y) => this.#hover(x, y),
      });
    }
    const marks = this.marks.map(({ element, label }) => [element.of, element.k, label]);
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

  #repaint() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#paint();
    });
  }

  #paint() {
    const { canvas, camera, network } = this;
    Object.assign(camera, { width: canvas.clientWidth, height: canvas.clientHeight });
    for (const side of ["width", "height"]) {
      const pixels = Math.round(camera[side] * devicePixelRatio);
      if (canvas[side] !== pixels) canvas[side] = pixels;
    }
    const pen = canvas.getContext("2d");
    const style = getComputedStyle(canvas);
    const colours = {};
    const colour = (name) => (colours[name] ??= style.getPropertyValue(`--${name}`));
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.places = camera.project(network.nodes);
    paint(
      pen,
      camera,
      network,
      this.places,
      { ...this.scene, marks: this.marks, running: new Set(this.running) },
      colour,
    );
  }

  /** Nodes and machines are small, so they win over a pipe that is a little nearer. */
  #elementAt(x, y) {
    const { xs, ys } = this.places;
    let [best, least] = [null, REACH];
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

  #hover(x, y) {
    const element = x !== null && this.#elementAt(x, y);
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
        h("div.readout", { style }, h("b", elementName(element)), this.scene.tell(element)),
    );
  }
}
