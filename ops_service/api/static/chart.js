// The plan as lanes on one time axis: the price, each pump, then each tank between its limits.

import { make } from "./elements.js";

const LEFT = 130, RIGHT = 60, GAP = 8;

export function planChart(record, state, width, clock) {
  const { plan } = record;
  const start = Date.parse(record.start);
  const x = (seconds) => LEFT + ((width - LEFT - RIGHT) * seconds) / plan.horizon_s;
  const parts = [];
  let top = 20;

  function lane(name, height, low, high, draw) {
    const bottom = top + height;
    const y = (value) => bottom - (height * (value - low)) / (high - low || 1);
    parts.push(make("text", { x: 0, y: top + height / 2 + 4 }, name));
    parts.push(make("rect", { class: "frame", x: LEFT, y: top, width: x(plan.horizon_s) - LEFT, height }));
    draw(y);
    top = bottom + GAP;
  }
  function bar(kind, y, from, until, value) {
    const [upper, lower] = [y(Math.max(value, 0)), y(Math.min(value, 0))];
    parts.push(make("rect", { class: kind, x: x(from), y: upper, width: x(until) - x(from), height: lower - upper, "shape-rendering": "crispEdges" }));
  }
  function scale(y, low, high, unit) {
    parts.push(make("text", { x: width - RIGHT + 6, y: y(high) + 9 }, high.toFixed(2) + unit));
    parts.push(make("text", { x: width - RIGHT + 6, y: y(low) }, low.toFixed(2) + unit));
  }

  const [cheapest, dearest] = [Math.min(0, ...plan.prices_per_kwh), Math.max(0, ...plan.prices_per_kwh)];
  lane("Price per kWh", 44, cheapest, dearest, (y) => {
    plan.times_s.slice(1).forEach((until, k) => bar("price", y, plan.times_s[k], until, plan.prices_per_kwh[k]));
    scale(y, cheapest, dearest, "");
  });
  for (const pump of plan.pumps.filter((each) => each.scheduled)) {
    const actions = plan.actions.filter((action) => action.target === pump.id);
    lane(`Pump ${pump.id}`, 18, 0, Math.max(1, ...actions.map((action) => action.value)), (y) =>
      actions.forEach((action, k) => bar("run", y, action.at_s, actions[k + 1]?.at_s ?? plan.horizon_s, action.value)),
    );
  }
  for (const tank of state.tanks.filter((each) => plan.levels_m[each.id])) {
    lane(`Tank ${tank.id}`, 56, tank.low_m, tank.high_m, (y) => {
      const points = plan.times_s.map((at, k) => `${x(at)},${y(plan.levels_m[tank.id][k])}`).join(" ");
      parts.push(make("polyline", { class: "level", points }));
      scale(y, tank.low_m, tank.high_m, " m");
    });
  }
  const every = (width < 900 ? 6 : 3) * 3600;
  for (let at = every - ((start / 1000) % every); at < plan.horizon_s; at += every) {
    parts.unshift(make("line", { class: "grid", x1: x(at), x2: x(at), y1: 16, y2: top - GAP }));
    parts.push(make("text", { x: x(at), y: 12, "text-anchor": "middle" }, clock(start + at * 1000)));
  }
  const now = x(Math.min((Date.parse(state.at) - start) / 1000, plan.horizon_s));
  parts.push(make("line", { class: "now", x1: now, x2: now, y1: 16, y2: top }));
  return make("svg", { width, height: top, role: "img", "aria-label": "Planned pumping and tank levels" }, ...parts);
}
