// Calls to the public API, with its refusals put into words.

import { live, redraw } from "./store.js";

const RETRY_MS = 5000;

/**
 * @template {Api.Route} R
 * @param {R} path
 * @param {Api.Query<Api.Method, R>} [query]
 */
export function url(path, query) {
  const pairs = Object.entries(query ?? {}).flatMap(([name, values]) =>
    [values]
      .flat()
      .filter((value) => value != null && value !== "")
      .map((value) => [name, String(value)]),
  );
  const search = pairs.length ? `?${new URLSearchParams(pairs)}` : "";
  return /** @type {Api.Address<R>} */ (`api/v1/${path}${search}`);
}

/**
 * @template {Api.Method} M
 * @template {Api.Route<M>} R
 * @param {M} method
 * @param {Api.Address<R>} address
 * @param {Api.Body<M, R> | null} [body]
 * @param {AbortSignal} [signal]
 * @returns {Promise<Api.Answer<M, R>>}
 */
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
  if (!response.ok) throw await failure(response);
  return response.json().catch(() => null);
}

/**
 * The error for a request that was refused.
 * @param {Response} response
 */
export async function failure(response) {
  /** @type {Api.Refusal | null} */
  const refusal = await response.json().catch(() => null);
  return new Error(inWords(refusal?.detail, response.status));
}

/**
 * @param {Api.Refusal["detail"] | undefined} detail
 * @param {number} status
 */
function inWords(detail, status) {
  if (Array.isArray(detail))
    return detail.map((each) => `${each.loc.at(-1)}: ${each.msg}`).join("; ");
  // The guard puts the name of its rule first.
  return detail?.replace(/^[a-z]+_[a-z_]+: /, "") || `The service answered with status ${status}.`;
}

/**
 * The text of whatever was thrown.
 * @param {unknown} error
 */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * @template {Api.Route<"GET">} R
 * @param {R} path
 * @param {Api.Query<"GET", R>} [query]
 */
export const get = (path, query) => call("GET", url(path, query));

/**
 * @template {Api.Route<"POST">} R
 * @param {R} path
 * @param {Api.Body<"POST", R>} body
 */
export const post = (path, body) => call("POST", url(path), body);

/**
 * @template {Api.Route<"PUT">} R
 * @param {R} path
 * @param {Api.Body<"PUT", R>} body
 */
export const put = (path, body) => call("PUT", url(path), body);

/** Something fetched for a view. The old answer stays on show while a new one is on its way. */
export class Remote {
  /** @type {unknown} `read` and `load` give it with its type. */
  data = null;
  /** @type {string | null} */
  error = null;
  isLoading = false;
  /** @type {string | null} */
  #wanted = null;
  /** @type {unknown} */
  #subject = null;

  /**
   * Fetches again when the address or `version` changes, and after a lost connection.
   * @template {Api.Route<"GET">} R
   * @param {Api.Address<R>} address
   * @param {string | number | null} version
   */
  read(address, version = "") {
    return this.load(`${address} ${version}`, () => call("GET", address));
  }

  /**
   * Forgets the answer if it was about something else, which must not be shown in its place.
   * @param {unknown} subject
   */
  about(subject) {
    if (subject !== this.#subject) {
      this.#subject = subject;
      this.data = this.error = this.#wanted = null;
    }
    return this;
  }

  /**
   * A remote is for one kind of answer, since it gives the last one back.
   * @template T
   * @param {string | number} version
   * @param {() => Promise<T>} fetcher
   */
  load(version, fetcher) {
    const wanted = `${version} ${live.counts.connection}`;
    if (wanted !== this.#wanted && !this.isLoading && live.connected) this.#fetch(wanted, fetcher);
    return /** @type {T | null} */ (this.data);
  }

  /**
   * @param {string} wanted
   * @param {() => Promise<unknown>} fetcher
   */
  async #fetch(wanted, fetcher) {
    const subject = this.#subject;
    this.#wanted = wanted;
    this.isLoading = true;
    try {
      const data = await fetcher();
      if (subject === this.#subject) [this.data, this.error] = [data, null];
    } catch (error) {
      if (subject === this.#subject) this.error = messageOf(error);
      setTimeout(() => (this.#wanted = null), RETRY_MS);
    }
    this.isLoading = false;
    redraw();
  }
}

/**
 * A version that changes every so many seconds.
 * @param {number} seconds
 */
export const every = (seconds) => Math.floor(Date.now() / 1000 / seconds);

/**
 * A question that a person asks, and that takes the service some seconds.
 * @template {Api.Route<"POST">} R
 */
export class Study {
  /** @type {Api.Body<"POST", R> | null} The question that the result answers. */
  question = null;
  /** @type {Api.Answer<"POST", R> | null} */
  result = null;
  /** @type {string | null} */
  error = null;
  isRunning = false;

  /** @param {R} path */
  constructor(path) {
    this.path = path;
  }

  /** @param {Api.Body<"POST", R>} question */
  async run(question) {
    if (this.isRunning) return;
    [this.isRunning, this.error] = [true, null];
    redraw();
    try {
      this.result = await post(this.path, question);
      this.question = question;
    } catch (error) {
      [this.result, this.error] = [null, messageOf(error)];
    }
    this.isRunning = false;
    redraw();
  }
}
