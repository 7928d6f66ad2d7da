// Keeps the page in step with the service's event stream.

import { planChart } from "./chart.js";
import { fill, make } from "./elements.js";

const API = "api/v1";
const SILENCE_MS = 15000;
const COMMANDS_SHOWN = 8;

let state = null;
let record = null;
let commands = [];
let silence = null;

const number = (value, digits, unit = "") => (value === null ? "–" : value.toFixed(digits) + unit);
const speed = (value) => (value ? `${Math.round(100 * value)}%` : "off");
const row = (...cells) => make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));

function clock(moment, more = {}) {
  const options = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", timeZone: state.timezone };
  return new Date(moment).toLocaleString("en-GB", { ...options, ...more });
}

function tankCard(tank) {
  const y = (level) => 91 - 90 * Math.min(Math.max(level / tank.high_m, 0), 1);
  const mark = (level, x1, x2) => make("line", { class: "mark", x1, x2, y1: y(level), y2: y(level) });
  const picture = make(
    "svg",
    { width: 46, height: 92, "aria-hidden": "true" },
    make("rect", { class: "water", x: 1, y: y(tank.level_m ?? 0), width: 44, height: 91 - y(tank.level_m ?? 0) }),
    make("rect", { class: "frame", x: 1, y: 1, width: 44, height: 90 }),
    mark(tank.low_m, 1, 12),
  );
  const text = make(
    "div",
    {},
    make("span", {}, `Tank ${tank.id}`),
    make("b", {}, number(tank.level_m, 2, " m")),
    make("small", {}, `planned ${number(tank.planned_m, 2, " m")}`),
    make("small", {}, `limits ${tank.low_m.toFixed(1)} to ${tank.high_m.toFixed(1)} m`),
  );
  if (!tank.measured) text.append(make("small", { class: "alert" }, `⚠ estimate ± ${number(tank.spread_m, 2, " m")}`));
  return make("div", { class: "tank" }, picture, text);
}

function pumpRow(pump) {
  const now = pump.speed === null ? "–" : pump.speed ? `● running ${speed(pump.speed)}` : "○ stopped";
  return row(
    pump.id,
    pump.measured ? now : make("span", { class: "alert" }, `⚠ ${now} (estimate)`),
    number(pump.flow_lps, 0, " L/s"),
    pump.setpoint === null ? make("span", { title: pump.why_local ?? "" }, "own rules") : `setpoint ${speed(pump.setpoint)}`,
    pump.next_at ? `${speed(pump.next_speed)} at ${clock(pump.next_at)}` : "–",
  );
}

function showPlan() {
  const { plan } = record;
  const share = plan.own_rules?.saving_share ?? null;
  const saving = share === null ? "" : `, ${Math.abs(100 * share).toFixed(0)}% ${share < 0 ? "over" : "under"} the network's own rules`;
  fill("plan-title", `${record.id}, made at ${clock(record.start)} (${record.reason})`);
  fill("plan-summary", `Costs ${plan.cost.toFixed(2)} for ${plan.energy_kwh.toFixed(0)} kWh over ${(plan.horizon_s / 3600).toFixed(0)} hours${saving}.`);
  fill("plan", planChart(record, state, Math.max(document.getElementById("plan").clientWidth, 480), clock));
  fill(
    "plan-notes",
    ...plan.shortfalls.map((each) => make("li", { class: "alert" }, `⚠ ${each.text}`)),
    ...plan.notices.map((text) => make("li", {}, text)),
  );
}

function show() {
  if (!state) return;
  fill("site", state.site);
  fill("mode", state.mode);
  fill("accuracy", number(state.twin_accuracy && 100 * state.twin_accuracy, 0, "%"));
  fill("time", clock(state.at, { weekday: "short", day: "numeric", month: "short" }));
  fill("problems", ...[...state.problems, ...state.alarms.map((alarm) => alarm.text)].map((text) => make("li", {}, `⚠ ${text}`)));
  fill("tanks", ...state.tanks.map(tankCard));
  fill("pumps", ...state.pumps.map(pumpRow));
  fill(
    "commands",
    ...commands.map((each) => {
      const fine = ["confirmed", "pending"].includes(each.outcome);
      const outcome = fine ? each.outcome : make("span", { class: "alert" }, `⚠ ${each.outcome}: ${each.detail}`);
      return row(clock(each.at), each.pump, speed(each.speed), outcome, each.by, each.why);
    }),
  );
  if (record) showPlan();
}

const get = async (path) => (await fetch(`${API}/${path}`)).json();
const setLive = (live) => document.body.classList.toggle("live", live);
const events = new EventSource(`${API}/events`);

events.addEventListener("open", async () => {
  commands = await get(`commands?limit=${COMMANDS_SHOWN}`);
  show();
});
events.addEventListener("error", () => setLive(false));
events.addEventListener("state", async (event) => {
  state = JSON.parse(event.data);
  setLive(true);
  clearTimeout(silence);
  silence = setTimeout(() => setLive(false), SILENCE_MS);
  if (state.plan_id && state.plan_id !== record?.id) record = await get("plans/latest");
  show();
});
events.addEventListener("command", (event) => {
  const command = JSON.parse(event.data);
  commands = [command, ...commands.filter((each) => each.id !== command.id)].sort((a, b) => b.id - a.id).slice(0, COMMANDS_SHOWN);
  show();
});
