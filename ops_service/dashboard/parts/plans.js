// The plans in play, and what their actions mean in words.

import { Remote, url } from "../core/api.js";
import { address, live, now } from "../core/store.js";
import { ms, when } from "../core/time.js";
import { amount, inUnits, number, percent, quantityOf, sentence } from "../core/units.js";
import { byStation } from "./stations.js";
import { link } from "./widgets.js";

/** @import { TimelineRow, TimelineSpec } from "../charts/timeline.js" */
/** @import { Moment } from "../core/time.js" */

const remotes = { latest: new Remote(), approved: new Remote() };
/** @type {Partial<Record<Api.Action["kind"], string>>} */
const NOUNS = { pump_speed: "Pump", hydrant_flow: "Hydrant", supply: "Zone" };

export function latestPlan() {
  const { plan_id } = live.state;
  return plan_id ? remotes.latest.read(url(`plans/${plan_id}`)) : null;
}

export function followedPlan() {
  const { plan_id, followed_plan_id: id } = live.state;
  if (id === plan_id) return latestPlan();
  return id === null ? null : remotes.approved.about(id).read(url(`plans/${id}`));
}

/**
 * @param {Api.PlanRecord} record
 * @param {number} seconds
 */
export const timeIn = (record, seconds) => ms(record.start) + 1000 * seconds;

/** @param {Pick<Api.Action, "kind" | "target">} action */
export const subjectOf = ({ kind, target }) => `${NOUNS[kind] ?? "Valve"} ${target}`;

/**
 * What an action's value means. A plan's `pressure.settings` has the actuators' own units.
 * @param {Omit<Api.Action, "at_s">} action
 * @param {Api.ValveSetting[]} settings
 */
export function settingOf({ kind, target, value }, settings = []) {
  if (kind === "pump_speed") return !value ? "off" : value === 1 ? "on" : percent(value);
  if (kind === "supply") return value ? "supplied" : "cut off";
  if (!value) return "shut";
  if (kind === "hydrant_flow") return amount(value, "flow");
  if (kind === "link_status" || value < 0) return "open";
  const known = settings.find((each) => each.valve === target && each.value === value);
  if (known) return amount(known.shown, quantityOf(known));
  const device = live.state.devices.find((each) => each.kind === "valve" && each.id === target);
  return device && device.unit !== "% open"
    ? amount(value, quantityOf(device))
    : `loss ${number(value, 1)}`;
}

/**
 * @param {Api.Action} action
 * @param {Api.ValveSetting[]} [settings]
 */
export function instruction(action, settings) {
  const { kind, target, value } = action;
  const setting = settingOf(action, settings);
  if (kind === "pump_speed")
    return value
      ? `Run pump ${target}${value === 1 ? "" : ` at ${setting}`}`
      : `Stop pump ${target}`;
  if (kind === "supply") return `${value ? "Supply" : "Cut off"} zone ${target}`;
  if (kind === "hydrant_flow")
    return value ? `Flush hydrant ${target} at ${setting}` : `Shut hydrant ${target}`;
  return ["open", "shut"].includes(setting)
    ? `${sentence(setting)} valve ${target}`
    : `Set valve ${target} to ${setting}`;
}

/**
 * A margin's sentence, with the time of day in place of the time from the start.
 * @param {Api.Margin} margin
 * @param {Moment} start
 */
export function marginText(margin, start) {
  const at = when(ms(start) + 1000 * margin.at_s);
  const text = inUnits(margin.text).replace(/ at \+\d+:\d\d/, ` at ${at}`);
  if (!margin.unavoidable) return sentence(text);
  return sentence(`${text}. No operation could avoid this: ${inUnits(margin.cause ?? "")}`);
}

/**
 * @param {Api.Action[]} actions
 * @returns {[label: string, own: Api.Action[]][]}
 */
export function byDevice(actions) {
  const groups = Map.groupBy(
    actions.toSorted((a, b) => a.at_s - b.at_s),
    subjectOf,
  );
  return [...groups].map(([label, own]) => [
    label,
    own.filter((a, k) => !k || a.value !== own[k - 1].value),
  ]);
}

/**
 * A valve's setting as a share of its highest in the plan, where the plan modulates it.
 * @param {Api.Action} action
 * @param {Api.ValveSetting[]} settings
 */
function shareOfMost({ kind, target, value }, settings = []) {
  const own = ["valve_setting", "throttle"].includes(kind)
    ? settings.filter((each) => each.valve === target)
    : [];
  const shown = value && own.find((each) => each.value === value)?.shown;
  return shown ? Math.max(shown / Math.max(...own.map((each) => each.shown)), 0.15) : 1;
}

/**
 * For the timeline: a row for each device, with a span for each of its settings.
 * @param {Api.Action[]} actions
 * @param {Moment} start
 * @param {number} horizonSeconds
 * @param {Api.ValveSetting[]} [settings]
 */
export function timelineRows(actions, start, horizonSeconds, settings) {
  /** @param {number} seconds */
  const time = (seconds) => ms(start) + 1000 * Math.max(seconds, 0);
  const rows = byDevice(actions).map(([label, own]) => ({
    label,
    spans: own.map((action, k) => ({
      from: time(action.at_s),
      to: time(own[k + 1]?.at_s ?? horizonSeconds),
      text: settingOf(action, settings),
      share: shareOfMost(action, settings),
      look: action.value
        ? action.kind === "pump_speed"
          ? "on"
          : "set"
        : action.kind === "pump_speed"
          ? "off"
          : "shut",
    })),
  }));
  /** @param {TimelineRow} row */
  const rank = (row) => ["Pump", "Valve", "Hydrant", "Zone"].indexOf(row.label.split(" ")[0]);
  return rows.sort((a, b) => rank(a) - rank(b));
}

/**
 * @param {Api.PlanRecord} record
 * @param {string[]} [pumps] The only ones to show. Else many pumps are shown by station.
 * @returns {TimelineSpec}
 */
export function planTimeline(record, pumps) {
  const { plan } = record;
  const actions = plan.actions.filter(
    ({ kind, target }) => !pumps || (kind === "pump_speed" && pumps.includes(target)),
  );
  const rows = timelineRows(actions, record.start, plan.horizon_s, plan.pressure?.settings);
  return {
    label: `Timeline of plan ${record.id}`,
    from: ms(record.start),
    to: timeIn(record, plan.horizon_s),
    now: now(),
    rows: pumps ? rows : byStation(rows),
    prices: plan.prices_per_kwh.map((value, k) => [timeIn(record, plan.times_s[k]), value]),
  };
}

/**
 * The changes still to come, soonest first.
 * @param {Api.PlanRecord} record
 */
export function comingActions(record) {
  return byDevice(record.plan.actions)
    .flatMap(([, own]) =>
      own.filter((action) => action.at_s > 0 && timeIn(record, action.at_s) > now()),
    )
    .filter(({ target, at_s }) => !isHeld(target, timeIn(record, at_s)))
    .sort((a, b) => a.at_s - b.at_s)
    .map((action) => ({
      action,
      at: timeIn(record, action.at_s),
      text: instruction(action, record.plan.pressure?.settings),
    }));
}

/**
 * Whether a hold takes a device from the plan at that time. An approved plan may be older than it.
 * @param {string} id Of a pump or a valve.
 * @param {Moment} at
 */
export const isHeld = (id, at) =>
  live.state.holds.some(
    ({ kind, target, start, end }) =>
      kind !== "hydrant" && target === id && ms(start) < ms(at) && ms(at) < ms(end),
  );

/**
 * Each "plan 12" in a text becomes a link to that plan.
 * @param {string} text
 * @param {string | null} [pump] Whose reasons to show there.
 */
export function withPlanLinks(text, pump) {
  return text.split(/\b(plan \d+)\b/i).map((part, k) => {
    const id = part.slice(5);
    return k % 2 ? link(address("plan", pump ? { id, pump } : { id }), part) : part;
  });
}

/**
 * Whether a plan goes out to the field.
 * @param {number} id
 * @returns {[tone: string | null, words: string]}
 */
export function standing(id) {
  const { mode, approval, rejected_plan_id, pumps, devices } = live.state;
  if (id === rejected_plan_id) return ["medium", `Plan ${id} was rejected. None of it goes out.`];
  if (mode === "advisory") return [null, `Plan ${id} is advice only. Local rules are in control.`];
  if (approval?.plan_id === id)
    return [null, `Plan ${id} is approved by ${approval.by} until ${when(approval.expires)}.`];
  if (mode === "approve") return ["low", `Plan ${id} awaits approval.`];
  const all = [...pumps, ...devices];
  if (all.some((each) => each.setpoint !== null))
    return [null, `Plan ${id} goes out automatically.`];
  const why = all.find((each) => each.why_local)?.why_local;
  return ["medium", `Plan ${id} is not going out${why ? `: ${inUnits(why)}` : ""}.`];
}
