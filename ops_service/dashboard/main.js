// Starts the control room, and draws the view that the address names.

import { messageOf } from "./core/api.js";
import { h, patch } from "./core/dom.js";
import { exposeScrollers, keepFocus } from "./core/focus.js";
import { drawWith, live, redraw, route, theme } from "./core/store.js";
import { connect, onState } from "./core/stream.js";
import { unacknowledged } from "./parts/alarms.js";
import { annunciate } from "./parts/annunciator.js";
import { banner, demoBar, masthead, navigation } from "./parts/frame.js";
import { alarmsView } from "./views/alarms/alarms.js";
import { auditView } from "./views/audit.js";
import { equipmentView } from "./views/equipment.js";
import { incidentsView } from "./views/incidents/incidents.js";
import { leakageView } from "./views/leakage/leakage.js";
import { mapView } from "./views/map.js";
import { overview } from "./views/overview.js";
import { planView } from "./views/plans/plan.js";
import { rotationView } from "./views/rotation/rotation.js";
import { savingsView } from "./views/savings.js";
import { searchView } from "./views/search.js";
import { shiftView } from "./views/shift.js";
import { signInView } from "./views/sign-in.js";
import { stationsView } from "./views/stations.js";
import { trendsView } from "./views/trends/trends.js";
import { twinView } from "./views/twin.js";
import { whatIfView } from "./views/what-if/what-if.js";

/** @import { Child } from "./core/dom.js" */

/** @typedef {(parameters: URLSearchParams) => Child} View */

/** @type {Map<string, [title: string, draw: View]>} */
const VIEWS = new Map([
  ["overview", ["Overview", overview]],
  ["alarms", ["Alarms", alarmsView]],
  ["plan", ["Plan", planView]],
  ["equipment", ["Equipment", equipmentView]],
  ["incidents", ["Incidents", incidentsView]],
  ["shift", ["Shift", shiftView]],
  ["map", ["Map", mapView]],
  ["stations", ["Stations", stationsView]],
  ["trends", ["Trends", trendsView]],
  ["leakage", ["Leakage", leakageView]],
  ["rotation", ["Rotation", rotationView]],
  ["what-if", ["What-if", whatIfView]],
  ["savings", ["Savings", savingsView]],
  ["twin", ["Twin", twinView]],
  ["audit", ["Audit", auditView]],
  ["search", ["Search", searchView]],
]);

/**
 * A view that fails must not freeze the banner, or leave old values looking live.
 * @param {View} view
 * @param {URLSearchParams} parameters
 */
function guarded(view, parameters) {
  try {
    return view(parameters);
  } catch (error) {
    console.error(error);
    return h("p.refusal", { role: "alert" }, `This view cannot be drawn: ${messageOf(error)}`);
  }
}

function current() {
  const { view, parameters } = route();
  const name = VIEWS.has(view) ? view : "overview";
  const [title, draw] = /** @type {[string, View]} */ (VIEWS.get(name));
  return { name, title, draw, parameters };
}

/** What must go on while the tab is hidden. */
function alert() {
  if (live.state) {
    const news = unacknowledged().length;
    const lead = !live.connected ? "No connection · " : news ? `(${news}) ` : "";
    document.title = `${lead}${current().title} · ${live.site.name} · waterops`;
  }
  annunciate();
}

/**
 * Each station, zone and past plan is a page of its own, which begins at its top.
 * @param {string} name
 * @param {URLSearchParams} parameters
 */
const pageKey = (name, parameters) =>
  name === "stations" ? `${name} ${parameters}` : `${name} ${parameters.has("id")}`;

function room() {
  const { name, title, draw, parameters } = current();
  return [
    h("div.top", masthead(), navigation(VIEWS, name), banner()),
    h(
      "main",
      { key: pageKey(name, parameters), class: `view-${name}`, "aria-label": title },
      guarded(draw, parameters),
    ),
    live.site.is_demo && demoBar(),
    h("div.toast", { role: "status" }, live.toast),
  ];
}

function page() {
  if (live.session && !live.session.caller) return signInView();
  return live.state ? room() : h("p.connecting", { role: "status" }, "Connecting to the service…");
}

drawWith(() => {
  document.documentElement.dataset.theme = theme();
  document.body.classList.toggle("lost", Boolean(live.state) && !live.connected);
  patch(/** @type {Element} */ (document.getElementById("app")), page());
  exposeScrollers();
  keepFocus();
});
addEventListener("hashchange", redraw);
addEventListener("resize", redraw);
setInterval(redraw, 1000);
setInterval(alert, 1000);
onState.push(alert);
redraw();
connect();
