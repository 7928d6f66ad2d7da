// A map of leaks or of a shutdown, which moves to them when they change.

import { NetworkMap, theNetwork } from "./network-map.js";

/** @import { LeakValues } from "./leak-layer.js" */
/** @import { MapElement } from "./network-map.js" */

export class LeakMap {
  /** @type {LeakValues} The same object while nothing has changed, so that it is drawn once. */
  #values = {};
  #version = "";
  #subject = "";

  /** @param {(element: MapElement | null) => void} pick */
  constructor(pick) {
    this.map = new NetworkMap({ pick });
  }

  /** @param {LeakValues} values */
  show(values) {
    const { leaks = [], shutdown } = values;
    const version = leaks.map(({ id, revision }) => `${id}.${revision}`).join();
    if (version !== this.#version || shutdown !== this.#values.shutdown)
      [this.#values, this.#version] = [values, version];
    const sheet = this.map.show("leak", this.#values);
    const searched = leaks.flatMap(({ pipe, area }) =>
      pipe ? [pipe] : area ? [...area.pipes, area.listen_at] : [],
    );
    const pipes = [...(leaks.length > 1 ? [] : searched), ...(shutdown?.closed ?? [])];
    const network = theNetwork();
    if (network && pipes.join() !== this.#subject) {
      this.#subject = pipes.join();
      this.map.frame(pipes.flatMap((id) => network.link.get(id) ?? []));
    }
    return sheet;
  }
}
