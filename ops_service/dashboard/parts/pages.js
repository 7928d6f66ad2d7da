// A log that is read a page at a time, newest first. Only the first page moves with the news.

import { Remote, url } from "../core/api.js";
import { redraw } from "../core/store.js";
import { button } from "./widgets.js";

export class Pages {
  remote = new Remote();
  #befores = [];

  constructor(path, query = {}, size = 50) {
    Object.assign(this, { path, query, size });
  }

  read(version) {
    const before = this.#befores.at(-1);
    return this.remote.read(
      url(this.path, { ...this.query, limit: this.size, before }),
      before ? "" : version,
    );
  }

  buttons() {
    const entries = this.remote.data ?? [];
    const turn = (move) => () => {
      move();
      redraw();
    };
    const older = () =>
      entries.at(-1).id !== this.#befores.at(-1) && this.#befores.push(entries.at(-1).id);
    return [
      button(
        "Newer",
        turn(() => this.#befores.pop()),
        { disabled: !this.#befores.length },
      ),
      button("Older", turn(older), { disabled: entries.length < this.size }),
    ];
  }
}
