// What the page knows, what this browser prefers, and the request to draw again.

/**
 * Null until the service has been heard. main.js draws no view before then, so the types of these
 * fields leave the null out, and no view has to test for it.
 */
export const NOT_YET = /** @type {never} */ (null);

export const live = {
  /** @type {Api.Session} */
  session: NOT_YET,
  /** @type {Api.SiteView} */
  site: NOT_YET,
  /** @type {Api.State} */
  state: NOT_YET,
  /**
   * By tag: its latest value and the time of it.
   * @type {Map<string, Pick<Api.TagState, "value" | "at">>}
   */
  readings: new Map(),
  connected: false,
  heardAt: 0,
  /** Counts of events by kind, and of connections made: what was fetched before is then old. */
  counts: { connection: 0, plan: 0, command: 0, alarm: 0, audit: 0 },
  /** @type {string | null} */
  toast: null,
};

const TOAST_MS = 6000;
let draw = () => {};
let isDue = false;
/** @type {number | undefined} */
let toastTimer;

/** @param {() => void} drawing */
export function drawWith(drawing) {
  draw = drawing;
}

export function redraw() {
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    draw();
  });
}

/**
 * Changes a view's own state, and shows the result.
 * @template {object} T
 * @param {T} own
 * @param {Partial<NoInfer<T>>} fields
 */
export function change(own, fields) {
  Object.assign(own, fields);
  redraw();
}

/** @param {string} text */
export function toast(text) {
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => change(live, { toast: null }), TOAST_MS);
  change(live, { toast: text });
}

/** @type {Record<string, string>} */
const chosen = {};

/** @param {string} name */
export function preference(name) {
  try {
    chosen[name] ??= localStorage.getItem(`waterops.${name}`) ?? "";
    return chosen[name];
  } catch {
    return "";
  }
}

/**
 * @param {string} name
 * @param {string} value
 */
export function prefer(name, value) {
  change(chosen, { [name]: value });
  try {
    localStorage.setItem(`waterops.${name}`, value);
  } catch {
    // Where storage is forbidden, the choice lasts until the page is closed.
  }
}

const darkSystem = matchMedia("(prefers-color-scheme: dark)");
darkSystem.addEventListener("change", redraw);

export const theme = () => preference("theme") || (darkSystem.matches ? "dark" : "light");

/** The service's clock, which in the demo is not this computer's. */
export const now = () => Date.parse(live.state.at);

export const hasEstimate = () => live.state.zones.length > 0;

/** Why this person may give no orders, or null. */
export function whyNoOrders() {
  const { caller } = live.session;
  return caller?.role === "viewer" ? "A viewer cannot give orders; that needs an operator." : null;
}

/** The view and its parameters, from an address such as `#map?node=10`. */
export function route() {
  const [view, query] = location.hash.slice(1).split(/\?(.*)/s);
  return { view: view || "overview", parameters: new URLSearchParams(query) };
}

/**
 * @param {string} view
 * @param {Record<string, string | number | string[]>} parameters
 */
export function address(view, parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) =>
    [values].flat().map((value) => [name, String(value)]),
  );
  return `#${view}?${new URLSearchParams(pairs)}`;
}
