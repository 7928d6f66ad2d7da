// What the page knows, what this browser prefers, and the request to draw again.

export const live = {
  session: null,
  site: null,
  state: null,
  /** By tag: its latest value and the time of it. */
  readings: new Map(),
  connected: false,
  heardAt: null,
  /** Counts of events by kind, and of connections made: what was fetched before is then old. */
  counts: { connection: 0, plan: 0, command: 0, alarm: 0, audit: 0 },
  toast: null,
};

const TOAST_MS = 6000;
let draw = () => {};
let isDue = false;
let toastTimer;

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

/** Changes a view's own state, and shows the result. */
export function change(own, fields) {
  Object.assign(own, fields);
  redraw();
}

export function toast(text) {
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => change(live, { toast: null }), TOAST_MS);
  change(live, { toast: text });
}

const chosen = {};

export function preference(name) {
  try {
    return (chosen[name] ??= localStorage.getItem(`waterops.${name}`) ?? "");
  } catch {
    return "";
  }
}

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
  return caller.role === "viewer" ? "A viewer cannot give orders; that needs an operator." : null;
}

/** The view and its parameters, from an address such as `#map?node=10`. */
export function route() {
  const [view, query] = location.hash.slice(1).split("?");
  return { view: view || "overview", parameters: new URLSearchParams(query) };
}

export const address = (view, parameters) => `#${view}?${new URLSearchParams(parameters)}`;
