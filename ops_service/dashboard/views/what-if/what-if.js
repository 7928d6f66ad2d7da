// What a change would do to the plan in force, and what a new plan could make of it.

import { timeline } from "../../charts/timeline.js";
import { Study } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, change, live, whyNoOrders } from "../../core/store.js";
import { ms, when } from "../../core/time.js";
import { amount, money, number, percent, scale } from "../../core/units.js";
import { theNetwork } from "../../map/network-map.js";
import { marginText, timelineRows } from "../../parts/plans.js";
import { byStation } from "../../parts/stations.js";
import { levelCharts } from "../../parts/tanks.js";
import {
  below,
  button,
  card,
  choice,
  empty,
  field,
  fieldsOf,
  flag,
  orderButton,
  quiet,
  refusal,
  row,
  submitting,
  suggestions,
  table,
} from "../../parts/widgets.js";
import { lossCard, lossOf } from "./service-lost.js";
import { shutdownView } from "./shutdown.js";

/** @import { Series } from "../../charts/lines.js" */
/** @import { Child } from "../../core/dom.js" */

/** @type {[key: "current" | "unanswered" | "replanned", name: string, look: string][]} */
const COURSES = [
  ["current", "Current plan", "estimated"],
  ["unanswered", "Changed, same plan", "measured"],
  ["replanned", "Changed, new plan", "planned"],
];
const blank = () => ({
  /** @type {string[]} */
  pumps: [],
  links: "",
  node: "",
  fire_lps: 60,
  hours: "2",
  demand: "0",
  price: "0",
});
const own = blank();
const study = new Study("what-ifs");

function run() {
  study.run({
    pumps_out: own.pumps,
    links_closed: own.links.split(/[\s,]+/).filter(Boolean),
    fire: own.node.trim()
      ? { node: own.node.trim(), flow_lps: own.fire_lps, hours: Number(own.hours) }
      : null,
    demand_factor: 1 + Number(own.demand) / 100,
    price_factor: 1 + Number(own.price) / 100,
  });
}

function form() {
  const network = theNetwork();
  const { unit, factor } = scale("flow");
  const input = fieldsOf(own);
  const numeric = { type: "number", step: "any", required: true };
  /** @param {Api.PumpState} pump */
  const pump = ({ id }) => {
    const checked = own.pumps.includes(id);
    const onchange = () =>
      change(own, {
        pumps: checked ? own.pumps.filter((each) => each !== id) : [...own.pumps, id],
      });
    return field({ label: `Pump ${id}`, type: "checkbox", checked, onchange });
  };
  const closable =
    network?.links.filter((link) => !["pump", "check_valve"].includes(link.kind)) ?? [];
  return h(
    "form.question",
    { onsubmit: submitting(run) },
    live.state.pumps.length > 0 &&
      h("fieldset", h("legend", "Pumps out"), h("div.boxes", live.state.pumps.map(pump))),
    input("links", "Pipes or valves closed", {
      list: "closable",
      hint: "Their ids, with commas between.",
    }),
    suggestions(
      "closable",
      closable.map((link) => link.id),
      own.links,
    ),
    input("node", "Fire flow at junction", { list: "junctions" }),
    suggestions("junctions", network?.junctions.map((node) => node.id) ?? [], own.node),
    h(
      "div.pair",
      field({
        label: `Fire flow, ${unit}`,
        ...numeric,
        min: 0,
        value: Number((own.fire_lps * factor).toFixed(1)),
        onchange: (event) => change(own, { fire_lps: Number(event.target.value) / factor }),
      }),
      input("hours", "For, hours", { ...numeric, min: 0.1, max: 24 }),
      input("demand", "Demand change, %", { ...numeric, min: -89, max: 400 }),
      input("price", "Price change, %", { ...numeric, min: -98, max: 9900 }),
    ),
    h(
      "div.tools",
      orderButton("Run what-if", null, {
        type: "submit",
        look: "primary",
        "aria-busy": study.isRunning,
      }),
      button("Clear", () => change(own, blank())),
      h("span.quiet", { role: "status" }, study.isRunning && "Simulating…"),
    ),
    h("p.quiet", whyNoOrders() ?? "All of it begins now. Nothing is sent to the field."),
    refusal(study.error),
  );
}

/** @param {Api.WhatIf} question */
function asked({ pumps_out = [], links_closed = [], fire, demand_factor = 1, price_factor = 1 }) {
  /** @param {string} name @param {number} factor */
  const moved = (name, factor) =>
    factor !== 1 && `${name} ${factor > 1 ? "up" : "down"} ${percent(Math.abs(factor - 1))}`;
  const parts = [
    ...pumps_out.map((id) => `pump ${id} out`),
    ...links_closed.map((id) => `link ${id} closed`),
    fire && `a fire flow of ${amount(fire.flow_lps, "flow")} at ${fire.node} for ${fire.hours} h`,
    moved("demand", demand_factor),
    moved("prices", price_factor),
  ];
  return parts.filter(Boolean).join(", ") || "nothing changed";
}

/**
 * @param {Api.Course} course
 * @param {Api.Course} current
 */
function whyNot(course, current) {
  const share = course.delivered_m3 / (current.delivered_m3 || 1) - 1;
  const drawn = current.stored_m3 - course.stored_m3;
  if (!course.is_sound || !current.is_sound) return "Not solved";
  if (Math.abs(share) > 0.005)
    return `${percent(Math.abs(share), 1)} ${share > 0 ? "more" : "less"} water`;
  if (lossOf(course, current).size || drawn <= 0) return "Service is lost";
  return `${amount(drawn, "volume")} less in the tanks`;
}

/** @param {Api.WhatIfView} result */
function comparison(result) {
  /** @param {string} name @param {(course: Api.Course) => Child} cell */
  const line = (name, cell) => row(name, [name, ...COURSES.map(([key]) => cell(result[key]))]);
  /** @param {boolean} isBad @param {string} text */
  const mark = (isBad, text) => (isBad ? flag("medium", text) : text);
  /** @param {Api.Course} course */
  const cost = (course) => {
    const more = course.extra_cost;
    if (course === result.current) return money(course.cost);
    if (more == null) return [quiet("Not comparable"), below(whyNot(course, result.current))];
    return [`${more < 0 ? "" : "+"}${money(more)}`, below(`${money(course.cost)} paid`)];
  };
  /** @param {Api.Course} course */
  const pressure = ({ lowest_pressure_m: lowest, lowest_at }) => [
    mark(
      lowest !== null && lowest < live.site.lowest_min_pressure_m,
      amount(lowest && Math.max(lowest, 0), "pressure"),
    ),
    lowest_at && below(`at ${lowest_at}`),
  ];
  const broken = COURSES.filter(([key]) => result[key].shortfalls.length).map(([key, name]) => [
    h("h3", name),
    h(
      "ul.lines",
      result[key].shortfalls
        .slice(0, 4)
        .map((each) => h("li", flag("medium", marginText(each, result.start)))),
    ),
  ]);
  return [
    table(
      ["Figure", ...COURSES.map(([, name]) => `#${name}`)],
      [
        line("Consumers under their pressure", (course) => {
          const low = Object.keys(course.low_pressures_m).length;
          return mark(lossOf(course, result.current).size > 0, number(low));
        }),
        line("Water not delivered", ({ unserved_m3 }) =>
          mark(unserved_m3 > result.current.unserved_m3 + 0.5, amount(unserved_m3, "volume")),
        ),
        line("Lowest pressure", pressure),
        line("Limits broken", (course) =>
          mark(course.shortfalls.length > 0, number(course.shortfalls.length)),
        ),
        line("Energy", ({ is_sound, energy_kwh }) =>
          amount(is_sound ? energy_kwh : null, "energy"),
        ),
        line("Cost, for the same water", cost),
      ],
    ),
    COURSES.filter(([key]) => !result[key].is_sound).map(([, name]) =>
      flag("medium", `${name}: some moments could not be solved, so its figures are rough.`),
    ),
    below("A difference in cost counts the water that is left in the tanks."),
    broken,
  ];
}

/** @param {Api.WhatIfView} result */
function results(result) {
  const from = ms(result.start);
  const horizon = result.current.times_s.at(-1) ?? 0;
  const span = { from, to: from + 1000 * horizon };
  /** @param {string} tank @returns {Series[]} */
  const series = (tank) =>
    COURSES.map(([key, name, look]) => {
      const { levels_m, times_s } = result[key];
      return {
        name,
        look,
        points: (levels_m[tank] ?? []).map((level, k) => [from + 1000 * times_s[k], level]),
      };
    });
  /** @param {(typeof COURSES)[number]} course */
  const schedule = ([key, label]) =>
    h(
      "div",
      h("h3", label),
      timeline({
        label,
        ...span,
        rows: byStation(timelineRows(result[key].actions, from, horizon)),
      }),
    );
  return [
    lossCard(result, `From ${when(result.start)}, with ${asked(study.question ?? {})}.`),
    card("Comparison", {}, comparison(result)),
    card("Tank levels", {}, levelCharts(span, series)),
    card("Schedules", {}, h("div.multiples", [COURSES[0], COURSES[2]].map(schedule))),
  ];
}

/** @param {URLSearchParams} parameters */
export function whatIfView(parameters) {
  const isShutdown = parameters.has("pipe") || parameters.get("of") === "shutdown";
  const tools = choice(
    "Kind of question",
    [
      ["change", "Change"],
      ["shutdown", "Shutdown"],
    ],
    isShutdown ? "shutdown" : "change",
    (of) => location.assign(address("what-if", { of })),
  );
  if (isShutdown) return shutdownView(parameters, tools);
  const invitation =
    "Describe a change and run it. The current plan is compared with that plan under the change, and with a new plan made for it.";
  return [
    card("What if", { size: "asking", tools }, form()),
    h(
      "div.stack.charts",
      study.result ? results(study.result) : card("Comparison", {}, empty(invitation)),
    ),
  ];
}
