// Orders about the mode and about plans.

import { post, put } from "../core/api.js";
import { h } from "../core/dom.js";
import { live } from "../core/store.js";
import { when } from "../core/time.js";
import { count, money } from "../core/units.js";
import { confirmOrder } from "./confirm.js";
import { comingActions, instruction, marginText } from "./plans.js";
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

/** @param {Api.PlanRecord} record */
function approve(record) {
  const { id, plan } = record;
  const first = plan.actions.filter((action) => action.at_s <= 0);
  const lines = [
    ...first.map((action) => `Now: ${instruction(action, plan.pressure?.settings)}`),
    ...comingActions(record).map(({ at, text }) => `${when(at)}: ${text}`),
  ];
  confirmOrder({
    title: `Approve plan ${id}`,
    text: [
      `It costs ${money(plan.cost)} and has ${count(lines.length, "action")}. Those that fall due before the approval expires go out.`,
      h(
        "ul.preview",
        { tabindex: 0 },
        lines.map((line) => h("li", line)),
      ),
      ...plan.shortfalls
        .slice(0, 3)
        .map((each) => h("p", flag("medium", marginText(each, record.start)))),
    ],
    verb: "Approve",
    send: (order) => post(`plans/${id}/approval`, order),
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
