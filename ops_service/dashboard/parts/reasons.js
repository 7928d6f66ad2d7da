// Why a plan does what it does. For a pump, the service simulates doing otherwise.

import { Remote, every, url } from "../core/api.js";
import { live, now } from "../core/store.js";
import { MINUTE, duration, when } from "../core/time.js";
import { amount, inUnits, money, sentence } from "../core/units.js";
import { timeIn } from "./plans.js";

/** Reads the reasons of one plan, and again while more are being worked out. */
export class Reasons {
  remote = new Remote();

  /**
   * @param {Api.PlanRecord} record
   * @param {string | null} [pump]
   */
  read(record, pump) {
    const remote = this.remote.about(record.id);
    const isWorking = /** @type {Api.Reasons | null} */ (remote.data)?.is_working;
    const passed = record.plan.actions.filter(({ at_s }) => timeIn(record, at_s) <= now()).length;
    const version = `${passed} ${live.counts.command} ${isWorking && every(1)}`;
    return remote.read(url(`plans/${record.id}/reasons`, { pump }), version);
  }
}

/**
 * @param {Api.Reason} reason
 * @param {Api.Alternative} alternative
 * @param {Api.PlanRecord} record
 */
export function alternativeText(
  { starts },
  { instead, minutes, extra_cost, breaks, nears, lower_tank, lower_by_m },
  record,
) {
  const moved = `${duration(minutes * MINUTE)} ${instead}`;
  const lead =
    instead === "never" ? "Without this run" : `If it ${starts ? "ran" : "stopped"} ${moved}`;
  if (extra_cost === null) return `${lead}, the network could not be solved`;
  const way = extra_cost > 0 ? "more" : "less";
  const cost = extra_cost ? `${money(Math.abs(extra_cost))} ${way}` : "the same";
  const limit = breaks ?? nears;
  if (!limit && lower_tank && extra_cost <= 0) {
    const lower = `tank ${lower_tank} ends ${amount(lower_by_m, "level")} lower`;
    return `${lead}, ${lower}, which later plans must make up; this one costs ${cost}`;
  }
  if (!limit)
    return `${lead}, the plan costs ${cost}${extra_cost > 0 ? "" : ", and breaks no more limits"}`;
  const at = when(timeIn(record, limit.at_s));
  const text = inUnits(limit.text).replace(/ at \+\d+:\d\d/, ` at ${at}`);
  if (breaks) return `${lead}, ${text}`;
  return `${lead}, the plan costs ${cost}, and ${text}, inside its safety margin`;
}

/**
 * A sentence for each thing that was tried.
 * @param {Api.Reason} reason
 * @param {Api.PlanRecord} record
 */
export function reasonLines(reason, record) {
  if (reason.is_held) return ["A hold or a fault leaves no choice"];
  const lines = reason.alternatives.map((each) => sentence(alternativeText(reason, each, record)));
  return lines.length ? lines : ["Its holds leave no other time"];
}

/**
 * @param {Api.Action} action
 * @param {Api.PlanRecord} record
 * @param {Api.Reasons | null} found
 */
export function reasonFor({ kind, target, at_s, value }, record, found) {
  const { pressure } = record.plan;
  if (kind === "supply")
    return [value ? "Its turn in the rotation" : "To share out the water available"];
  if (kind === "hydrant_flow") return ["Flushing"];
  if (kind === "pump_speed") {
    const reason = found?.reasons.find((each) => each.pump === target && each.at_s === at_s);
    return reason ? reasonLines(reason, record) : found?.is_working ? ["Working out why…"] : [];
  }
  if (!pressure?.settings.some((each) => each.valve === target)) return [];
  return [
    pressure.objective === "leakage"
      ? "To cut leakage as demand changes"
      : "To keep pressures in range",
  ];
}
