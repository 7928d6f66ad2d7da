// A log that is read a page at a time, newest first. Only the first page moves with the news.

import { Remote, url } from "../core/api.js";
import { redraw } from "../core/store.js";
import { button } from "./widgets.js";

/** @template {Api.PagedRoute} R */
export class Pages {
  remote = new Remote();
  /** @type {number[]} */
  #befores = [];

  /**
   * @param {R} path
   * @param {Api.Query<"GET", R>} query
   * @param {number} size
   */
  constructor(path, query, size = 50) {
    this.path = path;
    this.query = query;
    this.size = size;
  }

  /** @param {string | number} version */
  read(version) {
    const before = this.#befores.at(-1);
    // In here the route is any one of several, so its query and its answer need casts.
    const query = /** @type {Api.Query<Api.Method, R>} */ ({
      ...this.query,
      limit: this.size,
      before,
    });
    const answer = this.remote.read(url(this.path, query), before ? "" : version);
    return /** @type {Api.PagedRecord<R>[] | null} */ (answer);
  }

  buttons() {
    const entries = /** @type {Api.PagedRecord<R>[] | null} */ (this.remote.data) ?? [];
    /** @param {() => void} move */
    const turn = (move) => () => {
      move();
      redraw();
    };
    const older = () => {
      const last = entries.at(-1);
      if (last && last.id !== this.#befores.at(-1)) this.#befores.push(last.id);
    };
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
