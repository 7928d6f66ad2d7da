// The plan: what it does and costs, what limits it, what changed, and what else is possible.

import { frontChart } from "../../charts/front.js";
import { timeline } from "../../charts/timeline.js";
import { Remote, Study, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { change, live, now } from "../../core/store.js";
import { ms, when } from "../../core/time.js";
import { amount, inUnits, money, number, percent, sentence } from "../../core/units.js";
import { allDevices, deviceButtons, holdTable, nameOf } from "../../parts/devices.js";
import { askForPlan, verdictButtons } from "../../parts/orders.js";
import {
  followedPlan,
  latestPlan,
  marginText,
  planTimeline,
  settingOf,
  standing,
  subjectOf,
  timeIn,
} from "../../parts/plans.js";
import { levelCharts } from "../../parts/tanks.js";
import {
  card,
  choice,
  empty,
  facts,
  field,
  flag,
  orderButton,
  refusal,
  row,
  table,
  waiting,
} from "../../parts/widgets.js";
import { planListCard, planRecordView, reasonsCard } from "./record.js";

/** @import { Point } from "../../charts/lines.js" */
/** @import { Child } from "../../core/dom.js" */

/** @type {Record<string, string>} */
const INDICES = { combined: "Combined", hydraulic: "Hydraulic", pump: "Pump", age: "Water age" };
/** @type {{ shown: string, device: string | null, pump: string, index: Api.FrontQuestion["index"] }} */
const own = { shown: "latest", device: null, pump: "", index: "combined" };
const changes = new Remote();
const front = new Study("fronts");

/** @param {Api.PlanRecord} record */
function summary(record) {
  const { plan } = record;
  const [tone, text] = standing(record.id);
  const rules = plan.own_rules;
  const share = rules?.saving_share == null ? "" : ` (${percent(rules.saving_share)})`;
  return [
    h(
      "p.lead",
      tone ? flag(tone, text) : text,
      live.state.planning && " A new plan is being made.",
    ),
    facts([
      ["Made", `${when(record.start)}, ${record.reason}`],
      [`Cost over ${number(plan.horizon_s / 3600)} h`, money(plan.cost)],
      rules && ["Saving over local rules", money(rules.saving) + share],
      ["Energy", amount(plan.energy_kwh, "energy")],
      ["Peak power", amount(plan.peak_kw, "power")],
      "combined" in plan.indices && ["Reliability index", number(plan.indices.combined, 3)],
      plan.pressure && ["Leakage", amount(plan.pressure.leakage_lps, "flow")],
      plan.pressure && ["Lowest pressure", amount(plan.pressure.lowest_pressure_m, "pressure")],
    ]),
    timeline(planTimeline(record)),
  ];
}

/** @param {Api.PlanRecord} record */
function levels(record) {
  const { plan } = record;
  return levelCharts(
    { from: ms(record.start), to: timeIn(record, plan.horizon_s), now: now() },
    (tank) => {
      const [low, high] = plan.level_bands_m[tank] ?? [];
      /** @type {Point[]} */
      const points = (plan.levels_m[tank] ?? []).map((level, k) => [
        timeIn(record, plan.times_s[k]),
        level,
        low?.[k],
        high?.[k],
      ]);
      return [{ name: "Planned", look: "planned", band: "90% band, were it never redone", points }];
    },
  );
}

/** @param {Api.PlanRecord} record */
function limits({ plan, start }) {
  /** @param {Child[]} items */
  const list = (items) =>
    h(
      "ul.lines",
      items.map((item) => h("li", item)),
    );
  const nearest = plan.margins
    .filter((each) => each.unit === "m")
    .sort((a, b) => a.amount - b.amount);
  const isFree = !plan.shortfalls.length && !plan.binding.length;
  return [
    isFree && h("p.quiet", "No limit binds this plan. The nearest are:"),
    list([
      ...plan.shortfalls.map((each) => flag("medium", marginText(each, start))),
      ...(isFree ? nearest.slice(0, 4) : plan.binding).map((each) => marginText(each, start)),
      ...plan.notices.map((text) => sentence(inUnits(text))),
    ]),
  ];
}

/** @param {Api.PlanRecord} record */
function differences({ id, plan }) {
  const found = changes.about(id).read(url(`plans/${id}/changes`));
  if (!found) return waiting(changes);
  /** @param {Api.Difference} each @param {number} value */
  const setting = (each, value) => settingOf({ ...each, value }, plan.pressure?.settings);
  /** @param {Api.Difference} each @param {number} k */
  const line = (each, k) =>
    row(k, [
      subjectOf(each),
      `${when(each.start)} to ${when(each.end)}`,
      setting(each, each.before),
      h("b", setting(each, each.after)),
    ]);
  return table(
    ["Device", "Time", "Was", "Now"],
    found.map(line),
    "Nothing differs from the plan before.",
  );
}

function holds() {
  const devices = allDevices();
  const device = devices.find((each) => nameOf(each) === own.device) ?? devices[0];
  const options = devices.map((each) => [nameOf(each), nameOf(each)]);
  return [
    device &&
      h(
        "div.inline",
        field({
          label: "Device",
          options,
          value: nameOf(device),
          onchange: (event) => change(own, { device: event.target.value }),
        }),
        deviceButtons(device),
      ),
    holdTable(live.state.holds),
  ];
}

/** @param {Api.PlanRecord} record */
function tradeOff({ plan, start }) {
  const found = front.result ?? plan.front;
  const options = Object.entries(INDICES);
  // A front that was traced before this plan was made covers another stretch of time.
  const isComparable = !front.result || ms(front.result.start) >= ms(start);
  const index = found && isComparable ? plan.indices[found.index] : undefined;
  return [
    h(
      "div.inline",
      field({
        label: "Index",
        options,
        value: own.index,
        onchange: (event) =>
          change(own, { index: /** @type {typeof own.index} */ (event.target.value) }),
      }),
      orderButton("Trace the front", () => front.run({ index: own.index }), {
        "aria-busy": front.isRunning,
      }),
      h(
        "span.quiet",
        { role: "status" },
        front.isRunning ? "Searching…" : front.result && `From ${when(front.result.start)}`,
      ),
    ),
    refusal(front.error),
    found?.points.length
      ? frontChart({
          label: "Cost against reliability",
          indexName: INDICES[found.index],
          points: found.points.map(({ cost, index, knee }) => ({ cost, index, knee })),
          own: index === undefined ? null : { cost: plan.cost, index },
        })
      : empty(
          found
            ? "No plan keeps every limit, so there is no front."
            : "Shows what more reliability would cost. Nothing is sent to the field.",
        ),
  ];
}

/** @param {URLSearchParams} parameters */
export function planView(parameters) {
  const asked = Number(parameters.get("id"));
  if (Number.isInteger(asked) && asked > 0) return planRecordView(asked, parameters.get("pump"));
  const { plan_id, followed_plan_id, planning } = live.state;
  const differ = plan_id !== followed_plan_id;
  const record = differ && own.shown === "approved" ? followedPlan() : latestPlan();
  const again = orderButton("Plan again", askForPlan);
  if (!record)
    return card(
      "Plan",
      { tools: again },
      empty(planning || plan_id ? "The plan is on its way." : "There is no plan yet."),
    );
  /** @type {[string, string][]} */
  const which = [
    ["latest", "Latest"],
    ["approved", "Approved"],
  ];
  const tools = [
    differ && choice("Plan shown", which, own.shown, (shown) => change(own, { shown })),
    verdictButtons(record),
    again,
  ];
  return [
    card(`Plan ${record.id}`, { key: "Plan", size: "two-thirds tall", tools }, summary(record)),
    card("Holds and overrides", { size: "third capped stacked" }, holds()),
    reasonsCard(record, own.pump, (pump) => change(own, { pump }), "two-thirds capped"),
    planListCard("third capped"),
    card("Predicted levels", { size: "tall" }, levels(record)),
    card("Binding limits", { size: "third capped" }, limits(record)),
    card("Changed since the last plan", { size: "third capped" }, differences(record)),
    card("Cost and reliability", { size: "third" }, tradeOff(record)),
  ];
}
