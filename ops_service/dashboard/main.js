// Starts the control room, and draws the view that the address names.

import { messageOf } from "./core/api.js";
import { h, patch } from "./core/dom.js";
import { drawWith, live, redraw, route, theme } from "./core/store.js";
import { connect } from "./core/stream.js";
import { unacknowledged } from "./parts/alarms.js";
import { banner, demoBar, masthead, navigation } from "./parts/frame.js";
import { alarmsView } from "./views/alarms.js";
import { auditView } from "./views/audit.js";
import { equipmentView } from "./views/equipment.js";
import { incidentsView } from "./views/incidents.js";
import { leakageView } from "./views/leakage.js";
import { mapView } from "./views/map.js";
import { overview } from "./views/overview.js";
import { planView } from "./views/plan.js";
import { rotationView } from "./views/rotation.js";
import { savingsView } from "./views/savings.js";
import { signInView } from "./views/sign-in.js";
import { trendsView } from "./views/trends.js";
import { twinView } from "./views/twin.js";
import { whatIfView } from "./views/what-if.js";

/** @import { Child } from "./core/dom.js" */

/** @typedef {(parameters: URLSearchParams) => Child} View */

/** @type {Map<string, [title: string, draw: View]>} */
const VIEWS = new Map([
  ["overview", ["Overview", overview]],
  ["map", ["Map", mapView]],
  ["plan", ["Plan", planView]],
  ["equipment", ["Equipment", equipmentView]],
  ["trends", ["Trends", trendsView]],
  ["alarms", ["Alarms", alarmsView]],
  ["incidents", ["Incidents", incidentsView]],
  ["leakage", ["Leakage", leakageView]],
  ["rotation", ["Rotation", rotationView]],
  ["what-if", ["What-if", whatIfView]],
  ["savings", ["Savings", savingsView]],
  ["twin", ["Twin", twinView]],
  ["audit", ["Audit", auditView]],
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

function room() {
  const { view, parameters } = route();
  const name = VIEWS.has(view) ? view : "overview";
  const [title, draw] = /** @type {[string, View]} */ (VIEWS.get(name));
  const news = unacknowledged().length;
  const lead = !live.connected ? "No connection · " : news ? `(${news}) ` : "";
  document.title = `${lead}${title} · ${live.site.name} · waterops`;
  return [
    h("div.top", masthead(), navigation(VIEWS, name), banner()),
    h("main", { key: name, class: `view-${name}`, "aria-label": title }, guarded(draw, parameters)),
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
});
addEventListener("hashchange", redraw);
addEventListener("resize", redraw);
setInterval(redraw, 1000);
redraw();
connect();
