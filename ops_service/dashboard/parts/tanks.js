// Tanks against their limits: now as gauges, and ahead as charts.

import { lineChart } from "../charts/lines.js";
import { h } from "../core/dom.js";
import { address, live } from "../core/store.js";
import { amount } from "../core/units.js";
import { titled } from "./areas.js";
import { measured } from "./readings.js";
import { empty, flag, meter } from "./widgets.js";

/** @import { Series } from "../charts/lines.js" */
/** @import { Period } from "../charts/surface.js" */

const MOST_GAUGES = 6;
const TOP = 6;
const HEIGHT = 112;

/**
 * @param {Api.TankState} tank
 * @param {number} level
 * @param {boolean} isEstimate
 */
function gauge(tank, level, isEstimate) {
  /** @param {number} value */
  const y = (value) => TOP + HEIGHT * (1 - Math.min(Math.max(value / (1.06 * tank.high_m), 0), 1));
  /** @param {number} value */
  const limit = (value) => h("line.limit", { x1: 0, x2: 42, y1: y(value), y2: y(value) });
  return h(
    "svg",
    { viewBox: "0 0 52 124", width: 52, height: 124, "aria-hidden": true },
    h("rect.shell", { x: 3, y: TOP, width: 36, height: HEIGHT, rx: 3 }),
    h("rect.water", {
      class: isEstimate && "guessed",
      x: 4,
      y: y(level),
      width: 34,
      height: TOP + HEIGHT - y(level),
    }),
    limit(tank.low_m),
    limit(tank.high_m),
    tank.planned_m !== null && h("path.pointer", { d: `M41 ${y(tank.planned_m)}l9 -5v10z` }),
  );
}

/** @param {Api.TankState} tank */
function condition(tank) {
  const reading = measured("level", tank.id);
  const isEstimate = !reading || reading.problem !== null || reading.value === null;
  const level = isEstimate ? tank.level_m : reading.value;
  const beyond =
    level !== null &&
    (level <= tank.low_m ? "At its low limit" : level > tank.high_m && "Over its high limit");
  const attributes = {
    key: tank.id,
    href: address("trends", { of: `tank/${tank.id}/level_m` }),
    class: beyond && "beyond",
  };
  const shown = h(
    "strong",
    { "data-tag": isEstimate ? null : reading.tag.name },
    amount(level, "level"),
  );
  return { reading, isEstimate, level, beyond, attributes, shown };
}

/**
 * For a site with many tanks: a bar that runs from the low limit to the high one.
 * @param {Api.TankState} tank
 */
function tankBar(tank) {
  const { reading, isEstimate, level, beyond, attributes, shown } = condition(tank);
  const title = `Limits ${amount(tank.low_m, "level")} to ${amount(tank.high_m, "level")}`;
  return h(
    "a.tank-bar",
    { ...attributes, title },
    h("span.label", tank.id),
    shown,
    meter(((level ?? 0) - tank.low_m) / (tank.high_m - tank.low_m)),
    beyond && flag("high", beyond),
    isEstimate && (reading ? flag("medium", "Estimate") : h("small", "Estimate")),
    !isEstimate && reading?.isLate && flag("medium", "Not live"),
  );
}

/** @param {Api.TankState} tank */
function tankGauge(tank) {
  const { reading, isEstimate, level, beyond, attributes, shown } = condition(tank);
  const doubt = `Estimate ± ${amount(tank.spread_m, "level")}`;
  return h(
    "a.tank",
    attributes,
    gauge(tank, level ?? 0, isEstimate),
    h(
      "div",
      h("span.label", titled("tank", tank.id)),
      shown,
      h("small", `High ${amount(tank.high_m, "level", 1)}`),
      h("small", `Plan ${amount(tank.planned_m, "level", 1)}`),
      h("small", `Low ${amount(tank.low_m, "level", 1)}`),
    ),
    beyond && flag("high", beyond),
    isEstimate && (reading ? flag("medium", doubt) : h("small", doubt)),
    !isEstimate && reading?.isLate && flag("medium", "Not live"),
  );
}

/** @param {string[]} [only] */
export function tankGauges(only) {
  const tanks = live.state.tanks.filter(({ id }) => only?.includes(id) ?? true);
  if (tanks.length > MOST_GAUGES) return h("div.tank-bars", tanks.map(tankBar));
  return tanks.length ? h("div.tanks", tanks.map(tankGauge)) : empty("The network has no tanks.");
}

/** @param {Api.TankState} tank */
export function tankLimits({ low_m, high_m }) {
  return [
    { value: low_m, label: "low" },
    { value: high_m, label: "high" },
  ];
}

/**
 * A small chart for each tank, of the series that `seriesOf(id)` gives.
 * @param {Period} span
 * @param {(id: string) => Series[]} seriesOf
 */
export function levelCharts(span, seriesOf) {
  /** @param {Api.TankState} tank */
  const chart = (tank) =>
    h(
      "div",
      { key: tank.id },
      h("h3", titled("tank", tank.id)),
      lineChart({
        label: `Level of tank ${tank.id}`,
        ...span,
        height: 190,
        quantity: "level",
        limits: tankLimits(tank),
        series: seriesOf(tank.id),
      }),
    );
  const { tanks } = live.state;
  return tanks.length ? h("div.multiples", tanks.map(chart)) : empty("The network has no tanks.");
}
