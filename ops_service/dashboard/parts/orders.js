// Orders about the mode and about plans.

import { post, put } from "../core/api.js";
import { h } from "../core/dom.js";
import { live, now } from "../core/store.js";
import { MINUTE, iso, when } from "../core/time.js";
import { count } from "../core/units.js";
import { theAreas, titled } from "./areas.js";
import { confirmOrder } from "./confirm.js";
import { byDevice, marginText, settingOf, timeIn } from "./plans.js";
import { flag, orderButton } from "./widgets.js";

/** @type {Record<Api.State["mode"], string>} */
export const MODES = {
  advisory: "Plans are advice; local rules are in control",
  approve: "A plan goes out once it is approved",
  automatic: "Plans go out through the guard",
};

export function changeMode() {
  confirmOrder({
    title: "Change the mode",
    text: `The mode is ${live.state.mode}. A change ends any approval.`,
    fields: [
      {
        name: "mode",
        label: "New mode",
        value: live.state.mode,
        options: Object.entries(MODES).map(([mode, means]) => [
          mode,
          `${mode}: ${means.toLowerCase()}`,
        ]),
      },
    ],
    verb: "Change mode",
    send: (order, { mode }) =>
      put("mode", { ...order, mode: /** @type {keyof typeof MODES} */ (mode) }),
    done: "The mode is changed",
  });
}

export function returnToLocalRules() {
  const shut = live.state.holds.filter((hold) => hold.kind === "isolation" && hold.value);
  const named = shut.length ? ` That is now: ${shut.map((hold) => hold.target).join(", ")}.` : "";
  confirmOrder({
    title: "Return everything to local rules",
    text: [
      "The mode becomes advisory. The service stops sending setpoints, and every pump and valve goes back to its own controls.",
      `Isolated valves stay shut until their holds are lifted.${named}`,
    ],
    verb: "Return to local rules",
    isGrave: true,
    send: (order) => put("mode", { ...order, mode: "advisory" }),
    done: "The mode is advisory. Isolations stay shut.",
  });
}

/**
 * What a plan tells each device from now until then, by station.
 * @param {Api.PlanRecord} record
 * @param {number} until
 */
function authorised(record, until) {
  const settings = record.plan.pressure?.settings;
  const stationOf = theAreas()?.ofPump;
  const devices = byDevice(record.plan.actions).flatMap(([label, own]) => {
    const present = own.findLast(({ at_s }) => timeIn(record, at_s) <= now());
    const coming = own.filter(
      ({ at_s }) => timeIn(record, at_s) > now() && timeIn(record, at_s) < until,
    );
    if (!present && !coming.length) return [];
    const pump =
      own[0].kind === "pump_speed" && live.state.pumps.find(({ id }) => id === own[0].target);
    const stays = pump && present && Math.abs((pump.speed ?? -1) - present.value) < 0.02;
    const steps = [
      ...(present
        ? [`${stays ? "stays " : ""}${settingOf(present, settings)}${stays ? "" : " now"}`]
        : []),
      ...coming.map((each) => `${settingOf(each, settings)} at ${when(timeIn(record, each.at_s))}`),
    ];
    const station = pump && stationOf?.get(pump.id);
    const group = station ? titled("station", station.name) : pump ? "Pumps" : "Valves and zones";
    const changes = coming.length + Number(Boolean(present) && !stays);
    return [{ group, changes, text: `${label}: ${steps.join(", ")}` }];
  });
  return Map.groupBy(devices, ({ group }) => group);
}

/** @param {Api.PlanRecord} record */
function approve(record) {
  const { id, plan } = record;
  const { approval_minutes, max_plan_age_minutes } = live.site;
  const until = Math.min(
    now() + approval_minutes * MINUTE,
    timeIn(record, 60 * max_plan_age_minutes),
  );
  const groups = [...authorised(record, until)];
  const total = groups.flatMap(([, own]) => own).reduce((sum, each) => sum + each.changes, 0);
  const busy = groups.filter(([, own]) => own.some((each) => each.changes));
  const steady = groups.filter((group) => !busy.includes(group)).map(([name]) => name);
  /** @param {(typeof groups)[number]} group */
  const part = ([name, own]) =>
    h(
      "li",
      h("b", name),
      own.map(({ text, changes }) => h("div", { class: !changes && "quiet" }, text)),
    );
  confirmOrder({
    title: `Approve plan ${id}`,
    text: [
      `This authorises ${count(total, "change")}, until ${when(until)}. The rest of the plan needs a new approval.`,
      h(
        "ul.preview",
        { tabindex: 0, "aria-label": "What is authorised" },
        busy.map(part),
        steady.length > 0 && h("li", h("b", "Kept as they are"), h("div.quiet", steady.join(", "))),
      ),
      ...plan.shortfalls
        .slice(0, 3)
        .map((each) => h("p", flag("medium", marginText(each, record.start)))),
    ],
    verb: "Approve",
    send: (order) => post(`plans/${id}/approval`, { ...order, until: iso(until) }),
    done: `Plan ${id} is approved`,
  });
}

/** @param {Api.PlanRecord} record */
function reject({ id }) {
  confirmOrder({
    title: `Reject plan ${id}`,
    text: "None of it goes out from now on. What followed it returns to local rules until the next plan.",
    verb: "Reject",
    isGrave: true,
    send: (order) => post(`plans/${id}/rejection`, order),
  });
}

export function askForPlan() {
  confirmOrder({
    title: "Plan again",
    text: "A new plan is made from the present state, and replaces the latest one.",
    verb: "Plan again",
    send: (order) => post("plans", order),
  });
}

/** @param {Api.PlanRecord} record */
export function verdictButtons(record) {
  const { mode, approval, rejected_plan_id, plan_id } = live.state;
  if (mode === "approve") theAreas(); // so that the dialog can go by station
  const rejected = record.id === rejected_plan_id && "This plan was rejected.";
  const unless =
    rejected ||
    (mode !== "approve" && "Plans are approved in approve mode.") ||
    (approval?.plan_id === record.id && "This plan is approved.") ||
    (record.id !== plan_id && "There is a newer plan.");
  return [
    orderButton("Approve", () => approve(record), { unless, look: "primary" }),
    orderButton("Reject", () => reject(record), { unless: rejected }),
  ];
}
