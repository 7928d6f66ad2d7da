// Keeps `live` in step with the event stream, and finds the service again when it is lost.

import { call, get, url } from "./api.js";
import { NOT_YET, change, live, redraw } from "./store.js";

/** The state comes twice a second, so this much silence is a lost connection. */
const SILENCE_MS = 5000;
const RETRY_MS = 1000;
const PATIENCE_MS = 10_000;

/** @type {EventSource | null} */
let source = null;
/** @type {number | undefined} */
let timer;
let attempts = 0;

/** @type {(() => void)[]} Told of each new state, also in a hidden tab, which is not drawn. */
export const onState = [];

export async function connect() {
  const attempt = ++attempts;
  clearTimeout(timer);
  source?.close();
  try {
    const session = await call("GET", url("session"), null, AbortSignal.timeout(PATIENCE_MS));
    const site = session.caller && (await get("site"));
    if (attempt !== attempts) return;
    change(live, { session, site: site ?? live.site });
    if (session.caller) listen();
    else change(live, { state: NOT_YET, connected: false });
  } catch {
    if (attempt === attempts) lose();
  }
}

function lose() {
  source?.close();
  clearTimeout(timer);
  timer = setTimeout(connect, RETRY_MS);
  change(live, { connected: false });
}

function expectMore() {
  clearTimeout(timer);
  timer = setTimeout(lose, SILENCE_MS);
}

function listen() {
  /**
   * @template {keyof Api.Events} K
   * @param {K} kind
   * @param {(data: Api.Events[K]) => void} take
   */
  const on = (kind, take) =>
    source?.addEventListener(kind, (event) => {
      take(JSON.parse(event.data));
      redraw();
    });
  source = new EventSource(url("events"));
  source.onerror = lose;
  source.onopen = () => {
    live.counts.connection += 1;
    live.readings.clear();
  };
  expectMore();
  on("state", (state) => {
    change(live, { state, connected: true, heardAt: Date.now() });
    state.tags.forEach(noteTag);
    expectMore();
    for (const hear of onState) hear();
  });
  on("readings", (readings) => {
    for (const [name, [value, at]] of Object.entries(readings))
      live.readings.set(name, { value, at });
  });
  for (const kind of /** @type {const} */ (["plan", "command", "alarm", "audit"]))
    on(kind, () => (live.counts[kind] += 1));
}

/**
 * Takes a tag's value from a slower source, unless the stream has brought a newer one.
 * @param {Api.TagState} tag
 */
export function noteTag({ name, value, at }) {
  const held = live.readings.get(name);
  if (!held?.at || (at && Date.parse(at) > Date.parse(held.at)))
    live.readings.set(name, { value, at });
}
