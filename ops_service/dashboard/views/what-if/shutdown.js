// A planned shutdown: the valves to shut, whom that affects, and how to pump meanwhile.

import { timeline } from "../../charts/timeline.js";
import { Study } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { change, whyNoOrders } from "../../core/store.js";
import { HOUR, dayAndClock, ms } from "../../core/time.js";
import { money } from "../../core/units.js";
import { LeakMap } from "../../map/leak-map.js";
import { theNetwork } from "../../map/network-map.js";
import { marginText, timelineRows } from "../../parts/plans.js";
import { shutdownBody } from "../../parts/shutdowns.js";
import {
  card,
  empty,
  fieldsOf,
  flag,
  orderButton,
  refusal,
  submitting,
  suggestions,
} from "../../parts/widgets.js";

/** @import { Child } from "../../core/dom.js" */

const own = { pipe: "", stuck: "", after: "0", hours: "8", linked: "" };
const study = new Study("shutdowns");
const map = new LeakMap((element) => element?.of === "link" && change(own, { pipe: element.id }));

const stuckValves = () =>
  own.stuck
    .split(",")
    .map((name) => name.trim())
    .filter(Boolean);

function run() {
  const times = { in_hours: Number(own.after), hours: Number(own.hours) };
  study.run({ pipe: own.pipe.trim(), stuck: stuckValves(), ...times });
}

function form() {
  const input = fieldsOf(own);
  const numeric = { type: "number", step: "any", required: true };
  const hint = "Its id, or click it on the map.";
  return h(
    "form.question",
    { onsubmit: submitting(run) },
    input("pipe", "Pipe to shut off", { list: "pipes", required: true, hint }),
    suggestions("pipes", theNetwork()?.links.map((link) => link.id) ?? [], own.pipe),
    h(
      "div.pair",
      input("after", "Starts in, hours", { ...numeric, min: 0, max: 23 }),
      input("hours", "Lasts, hours", { ...numeric, min: 0.25, max: 72 }),
    ),
    input("stuck", "Valves that will not shut", { hint: "Their names, with commas between." }),
    h(
      "div.tools",
      orderButton("Plan shutdown", null, {
        type: "submit",
        look: "primary",
        "aria-busy": study.isRunning,
      }),
      h("span.quiet", { role: "status" }, study.isRunning && "Simulating…"),
    ),
    h("p.quiet", whyNoOrders() ?? "Nothing is sent to the field."),
    refusal(study.error),
  );
}

/** @param {string} valve */
function stuckButton(valve) {
  return orderButton("Will not shut", () => {
    change(own, { stuck: [...stuckValves(), valve].join(", ") });
    run();
  });
}

/** @param {Api.ShutdownView} result */
function planCard({ plan, start }) {
  if (!plan) return null;
  const from = ms(start);
  const rows = timelineRows(plan.actions, from, plan.horizon_s);
  return card(
    "Pump plan",
    {},
    h("p", `It costs ${money(plan.cost)} over ${Math.round((1000 * plan.horizon_s) / HOUR)} h.`),
    timeline({ label: "Pump plan for the shutdown", from, to: from + 1000 * plan.horizon_s, rows }),
    plan.shortfalls.slice(0, 4).map((each) => h("p", flag("medium", marginText(each, start)))),
  );
}

/**
 * @param {URLSearchParams} parameters They may name a pipe, and the valves that will not shut.
 * @param {Child} tools
 */
export function shutdownView(parameters, tools) {
  const pipe = parameters.get("pipe");
  if (pipe && own.linked !== String(parameters))
    Object.assign(own, { pipe, stuck: parameters.get("stuck") ?? "", linked: String(parameters) });
  const { result } = study;
  const from = result && dayAndClock(ms(result.start) + 1000 * result.from_s);
  return [
    card("What if", { size: "asking", tools }, form()),
    h(
      "div.stack.charts",
      card(
        "Shutdown",
        { tools: from && h("span.quiet", `From ${from}`) },
        result
          ? shutdownBody(result, stuckButton)
          : empty(
              "Name a pipe, to see which valves isolate it, whom that affects and how to pump.",
            ),
      ),
      card("Map", { size: "plume" }, map.show({ shutdown: result })),
      result && planCard(result),
    ),
  ];
}
