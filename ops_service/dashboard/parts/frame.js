// What is around every view: the mode and the way out of it, the views, and the alarm banner.

import { call, messageOf, post, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { address, change, live, prefer, theme, toast, whyNoOrders } from "../core/store.js";
import { connect } from "../core/stream.js";
import { clock, day, duration, when } from "../core/time.js";
import { sentence, system } from "../core/units.js";
import {
  PRIORITIES,
  alarmText,
  badge,
  standingAlarms,
  unacknowledged,
  unshelved,
} from "./alarms.js";
import { silenceButton } from "./annunciator.js";
import { confirmOrder } from "./confirm.js";
import { changeMode, returnToLocalRules } from "./orders.js";
import { standing } from "./plans.js";
import { button, choice, flag, link, orderButton, quiet, shape, submitting } from "./widgets.js";

/** @type {Record<Api.EventOrder["event"], [label: string, text: string]>} */
const DEMO_EVENTS = {
  contamination: [
    "Contamination",
    "A contaminant enters the simulated network. The sensors see it once it reaches them.",
  ],
  burst: [
    "Burst",
    "A main bursts in the simulated network. Noticing it takes three hours or more of readings, and some from before.",
  ],
  shortage: ["Shortage", "There is less water than the simulated town wants, so zones take turns."],
  sensor_fault: ["Sensor fault", "A tank's level sensor fails, and the twin stands in for it."],
  mend: ["Mend", "The burst, the shortage and the sensor are mended."],
};

/** On a phone, the search and the settings are behind a button. */
const own = { isMenuOpen: false };

function searchBox() {
  /** @param {Record<string, string>} values */
  const find = ({ q }) => {
    change(own, { isMenuOpen: false });
    location.assign(address("search", { q }));
  };
  return h(
    "form.finder",
    { role: "search", "aria-label": "Whole site", onsubmit: submitting(find) },
    h("input", { type: "search", name: "q", "aria-label": "Search", placeholder: "Search" }),
  );
}

function signOut() {
  call("DELETE", url("session")).then(connect, (error) => toast(messageOf(error)));
}

export function masthead() {
  const { site, state, session } = live;
  const other = theme() === "dark" ? "light" : "dark";
  return h(
    "header.masthead",
    { class: own.isMenuOpen && "open" },
    h(
      "h1",
      h("img", { src: "icon.svg", alt: "", width: 18, height: 18 }),
      quiet("waterops"),
      site.name,
    ),
    h(
      "time",
      { title: `Site time, ${site.timezone}` },
      quiet(day(state.at)),
      h("b", clock(state.at)),
      quiet(site.timezone),
    ),
    button("Menu", () => change(own, { isMenuOpen: !own.isMenuOpen }), {
      class: "menu",
      "aria-expanded": own.isMenuOpen,
    }),
    h(
      "div.tools.settings",
      searchBox(),
      choice(
        "Units",
        [
          ["metric", "Metric"],
          ["us", "US"],
        ],
        system(),
        (units) => prefer("units", units),
      ),
      button(sentence(other), () => prefer("theme", other), {
        key: "theme",
        class: "theme",
        "aria-label": `Switch to the ${other} theme`,
      }),
      session.sign_in_required && [
        quiet(`${session.caller?.name}, ${session.caller?.role}`),
        button("Sign out", signOut),
      ],
    ),
    h(
      "div.tools.control",
      whyNoOrders() && quiet(whyNoOrders()),
      orderButton(`Mode: ${state.mode}`, changeMode, { key: "mode", look: "mode" }),
      orderButton("Return to local rules", returnToLocalRules, { look: "stop" }),
    ),
  );
}

/**
 * @param {Map<string, [title: string, draw: unknown]>} views
 * @param {string} current
 */
export function navigation(views, current) {
  const { incidents, plan_id, mode } = live.state;
  const isAsked = mode === "approve" && plan_id && standing(plan_id)[0] === "low";
  /** @type {Record<string, number>} */
  const counts = {
    alarms: unshelved().length,
    incidents: incidents.length,
    plan: isAsked ? 1 : 0,
    equipment: live.state.tasks.length,
  };
  /** @param {[name: string, [title: string, draw: unknown]]} view */
  const tab = ([name, [title]]) =>
    h(
      "a",
      { key: name, href: `#${name}`, "aria-current": name === current ? "page" : null },
      title,
      name in counts && h("span.count", counts[name] || ""),
    );
  return h(
    "nav",
    { "aria-label": "Views" },
    [...views].filter(([name]) => name !== "search").map(tab),
  );
}

/** It is always there and of one height, so that trouble never moves the page under the pointer. */
export function banner() {
  if (!live.connected) {
    return h(
      "div.banner.offline",
      { role: "alert" },
      h("b", "No connection to the service."),
      h(
        "span.text",
        { "aria-hidden": true },
        `Nothing below is live: last heard ${duration(Date.now() - live.heardAt)} ago. Trying again.`,
      ),
      silenceButton(),
    );
  }
  const [news, alarms] = [unacknowledged(), standingAlarms()];
  const first = news.find((alarm) => !alarm.cleared) ?? alarms[0] ?? news[0];
  const incident = live.state.incidents.find((each) => each.awaits_approval);
  const shelved = live.state.alarms.length - unshelved().length;
  /** @type {[priority: string, many: number][]} */
  const tally = PRIORITIES.map((priority) => [
    priority,
    alarms.filter((alarm) => alarm.priority === priority).length,
  ]);
  return h(
    "div.banner",
    { class: first && !first.cleared && `${first.priority} ${first.acknowledged ? "" : "new"}` },
    first && badge(first),
    h(
      "span.text",
      { "aria-live": "polite" },
      first
        ? link(
            "#alarms",
            `${when(first.since)} ${first.cleared ? "Cleared: " : ""}${alarmText(first)}`,
          )
        : quiet("No alarms"),
    ),
    incident &&
      link(
        address("incidents", { id: incident.id }),
        flag("urgent", `Incident ${incident.id} awaits approval`),
      ),
    tally.map(
      ([priority, many]) =>
        many > 0 &&
        h("span.tally", { key: priority, title: `${many} ${priority}` }, shape(priority), many),
    ),
    news.length > 0 && h("b", `${news.length} new`),
    shelved > 0 && quiet(`${shelved} shelved`),
    silenceButton(),
  );
}

export function demoBar() {
  /** @param {keyof typeof DEMO_EVENTS} event @param {string[]} about */
  const cause = (event, [label, text]) =>
    confirmOrder({
      title: `Demo: ${label.toLowerCase()}`,
      text,
      verb: "Make it happen",
      send: (order) => post("demo/events", { ...order, event }),
    });
  return h(
    "footer.demo",
    { "aria-label": "Demo" },
    quiet("This plant is simulated. Try:"),
    Object.entries(DEMO_EVENTS).map(([event, about]) =>
      orderButton(about[0], () => cause(/** @type {keyof typeof DEMO_EVENTS} */ (event), about)),
    ),
  );
}
