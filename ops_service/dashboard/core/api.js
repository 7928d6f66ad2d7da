// Calls to the public API, with its refusals put into words.

import { live, redraw } from "./store.js";

const RETRY_MS = 5000;

export function url(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, values]) =>
    [values]
      .flat()
      .filter((value) => value != null && value !== "")
      .map((value) => [name, value]),
  );
  return `api/v1/${path}${pairs.length ? `?${new URLSearchParams(pairs)}` : ""}`;
}

export async function call(method, address, body, signal) {
  const sent = body && {
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  let response;
  try {
    response = await fetch(address, { method, signal, ...sent });
  } catch {
    const doubt = method === "GET" ? "" : " If this was an order, check whether it arrived.";
    throw new Error(`The service did not answer.${doubt}`);
  }
  const answer = await response.json().catch(() => null);
  if (!response.ok) throw new Error(inWords(answer?.detail, response.status));
  return answer;
}

function inWords(detail, status) {
  if (Array.isArray(detail))
    return detail.map((each) => `${each.loc.at(-1)}: ${each.msg}`).join("; ");
  // The guard puts the name of its rule first.
  return detail?.replace(/^[a-z]+_[a-z_]+: /, "") || `The service answered with status ${status}.`;
}

export const get = (path, query) => call("GET", url(path, query));
export const post = (path, body) => call("POST", url(path), body);
export const put = (path, body) => call("PUT", url(path), body);

/** Something fetched for a view. The old answer stays on show while a new one is on its way. */
export class Remote {
  data = null;
  error = null;
  isLoading = false;
  #wanted = null;
  #subject = null;

  /** Fetches again when the address or `version` changes, and after a lost connection. */
  read(address, version = "") {
    return this.load(`${address} ${version}`, () => call("GET", address));
  }

  /** Forgets the answer if it was about something else, which must not be shown in its place. */
  about(subject) {
    if (subject !== this.#subject) {
      this.#subject = subject;
      this.data = this.error = this.#wanted = null;
    }
    return this;
  }

  load(version, fetcher) {
    const wanted = `${version} ${live.counts.connection}`;
    if (wanted !== this.#wanted && !this.isLoading && live.connected) this.#fetch(wanted, fetcher);
    return this.data;
  }

  async #fetch(wanted, fetcher) {
    const subject = this.#subject;
    this.#wanted = wanted;
    this.isLoading = true;
    try {
      const data = await fetcher();
      if (subject === this.#subject) Object.assign(this, { data, error: null });
    } catch (error) {
      if (subject === this.#subject) this.error = error.message;
      setTimeout(() => (this.#wanted = null), RETRY_MS);
    }
    this.isLoading = false;
    redraw();
  }
}

/** A version that changes every so many seconds. */
export const every = (seconds) => Math.floor(Date.now() / 1000 / seconds);

/** A question that a person asks, and that takes the service some seconds. */
export class Study {
  result = null;
  error = null;
  isRunning = false;

  async run(path, question) {
    if (this.isRunning) return;
    Object.assign(this, { isRunning: true, error: null });
    redraw();
    try {
      Object.assign(this, { result: await post(path, question), question });
    } catch (error) {
      Object.assign(this, { result: null, error: error.message });
    }
    this.isRunning = false;
    redraw();
  }
}
