// Pumps, valves and hydrants: what they are doing, and the orders that override or hold them.

import { call, post, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { live, now } from "../core/store.js";
import { HOUR, ms, toField, when } from "../core/time.js";
import { amount, inUnits, number, percent, quantityOf, scale, sentence } from "../core/units.js";
import { DURATIONS, confirmOrder } from "./confirm.js";
import { isHeld } from "./plans.js";
import { measured, notLive, readingText } from "./readings.js";
import { below, flag, orderButton, quiet, row, table } from "./widgets.js";

/** @import { Field } from "./widgets.js" */

/**
 * A pump has no isolation and is not worked by hand. It has a range only if it is scheduled.
 * @typedef {"by_hand" | "has_latch" | "isolated" | "isolation" | "least" | "most"} NotOfEveryPump
 * @typedef {Omit<Api.DeviceState, NotOfEveryPump> & Partial<Api.DeviceState>} Device
 */

/**
 * A pump in the shape of the other devices.
 * @param {Api.PumpState} pump
 * @returns {Api.PumpState & Device}
 */
function asDevice(pump) {
  const [least, most] = live.site.speed_ranges[pump.id] ?? [];
  return {
    ...pump,
    kind: "pump",
    unit: "ratio",
    least,
    most,
    value: pump.speed,
    next_value: pump.next_speed,
  };
}

export const pumps = () => live.state.pumps.map(asDevice);

/** @returns {Device[]} */
export const allDevices = () => [...pumps(), ...live.state.devices];

/** @param {Device} device */
export const nameOf = (device) => `${sentence(device.kind)} ${device.id}`;

/**
 * @param {{ kind: Device["kind"], target?: string, id?: string | number, unit?: string }} subject
 * @param {number | null} value
 */
export function valueText({ kind, target, id = target, unit }, value) {
  if (value == null) return "–";
  if (kind === "isolation") return value ? "isolated" : "reopen";
  if (kind === "pump")
    return !value ? "stopped" : value === 1 ? "running" : `running at ${percent(value)}`;
  unit ??=
    live.state.devices.find((each) => each.kind === kind && each.id === (target ?? id))?.unit ?? "";
  return value ? amount(value, quantityOf({ unit })) : "shut";
}

/** @type {Partial<Record<Device["kind"], Api.TagView["measure"]>>} */
const MEASURES = { pump: "speed", valve: "valve_position", hydrant: "hydrant_flow" };

/** @param {Device} device */
function stateCell(device) {
  const measure = MEASURES[device.kind];
  const reading = device.measured && measure ? measured(measure, device.id) : null;
  // A shut valve may read a little open, and the service knows how much counts as shut.
  const value =
    device.kind === "pump" || device.value ? (reading?.value ?? device.value) : device.value;
  const text = valueText(device, value);
  if (!device.measured && !device.by_hand) return flag("medium", `${text} (estimate)`);
  const feedback = reading ?? (device.kind === "hydrant" ? null : measured("status", device.id));
  if (device.measured && feedback?.isLate) return notLive(text);
  return h("span.whole", h("i.lamp", { class: value ? "on" : "", "aria-hidden": true }), text);
}

/** @type {Partial<Record<Api.Isolation["stage"], [tone: string, text: string]>>} */
const ISOLATIONS = {
  ordered: ["high", "To be isolated; not known to be shut"],
  sent: ["high", "Isolation sent; not known to be shut"],
  shut: ["medium", "Isolated"],
  release_ordered: ["medium", "To be released"],
  release_sent: ["medium", "Release sent; not known to be open"],
};
/** @type {Partial<Record<Device["control"], string>>} */
const TROUBLES = { not_answering: "Not answering", in_hand: "In hand or tripped" };

/** @param {Device} device */
function controlCell(device) {
  if (device.isolation === "shut" && !device.isolated)
    return flag("high", "Isolated, but reads as open");
  const isolation = device.isolation && ISOLATIONS[device.isolation];
  if (isolation) return flag(...isolation);
  if (device.by_hand) return quiet(device.has_latch ? "Remote isolation only" : "By hand");
  /** @param {string | null} text */
  const why = (text) => live.state.mode !== "advisory" && text && below(inUnits(text));
  const trouble = TROUBLES[device.control];
  if (trouble) return [flag("medium", trouble), why(device.why_local)];
  if (device.setpoint === null) return ["Local rules", why(device.why_local)];
  if (device.owner === "safety")
    return [flag("medium", "Safety override"), why(device.why_override)];
  if (device.owner === "timetable") return ["Timetable", why(device.waits_for)];
  /** @param {Api.Hold} hold */
  const isOwn = (hold) =>
    hold.kind === device.kind &&
    hold.target === device.id &&
    ms(hold.start) <= now() &&
    (hold.incident_id === null) === (device.owner === "operator");
  const hold = device.owner !== "plan" && live.state.holds.findLast(isOwn);
  return [hold ? flag("low", `Held until ${when(hold.end)}`) : "Plan", why(device.waits_for)];
}

/** @param {Device} device */
const nextCell = (device) =>
  device.next_at && (device.kind === "hydrant" || !isHeld(device.id, device.next_at))
    ? `${valueText(device, device.next_value)}, ${when(device.next_at)}`
    : quiet("–");

/**
 * The twin hears of a start or a stop only at its next estimate.
 * @param {Api.PumpState} pump
 * @param {"flow_lps" | "power_kw"} what
 */
export function estimated(pump, what) {
  if (!pump.measured) return pump[what];
  return pump.speed ? pump[what] || null : 0;
}

/** @param {Api.PumpState} pump */
function flowCell(pump) {
  const reading = measured("flow", pump.id);
  if (reading?.problem)
    return flag("medium", `${amount(estimated(pump, "flow_lps"), "flow")} est.`);
  return reading ? readingText(reading) : `${amount(estimated(pump, "flow_lps"), "flow")} est.`;
}

/** @param {{ inFull: boolean, only?: string[] }} options */
export function pumpTable({ inFull, only }) {
  /** @param {Api.PumpState & Device} pump */
  const more = (pump) => [
    amount(estimated(pump, "power_kw"), "power"),
    pump.starts_today,
    nextCell(pump),
    deviceButtons(pump),
  ];
  return table(
    [
      "Pump",
      "State",
      "#Flow",
      "Control",
      ...(inFull ? ["#Power, est.", "#Starts today", "Next", "(Orders)"] : []),
    ],
    pumps()
      .filter(({ id }) => only?.includes(id) ?? true)
      .map((pump) =>
        row(pump.id, [
          h("span.whole", pump.id),
          stateCell(pump),
          flowCell(pump),
          controlCell(pump),
          ...(inFull ? more(pump) : []),
        ]),
      ),
    live.state.pumps.length ? "No pump matches." : "The network has no pumps.",
  );
}

export function valveTable(devices = live.state.devices) {
  return table(
    ["Device", "State", "Control", "Next", "(Orders)"],
    devices.map((each) =>
      row(nameOf(each), [
        nameOf(each),
        stateCell(each),
        controlCell(each),
        nextCell(each),
        deviceButtons(each),
      ]),
    ),
    live.state.devices.length ? "None matches." : "The site operates no valves or hydrants.",
  );
}

/** @param {Device} device */
export function deviceButtons(device) {
  const fixed = device.least === undefined && "The service does not schedule this pump.";
  const byHand =
    device.by_hand &&
    (device.has_latch
      ? "From here it can only be isolated; a hold makes a task for a crew."
      : "It is worked by hand; a hold makes a task for a crew.");
  return [
    device.kind === "valve" &&
      orderButton("Isolate", () => isolate(device), {
        unless:
          ["ordered", "sent", "shut"].includes(device.isolation ?? "") &&
          "Its isolation is in force.",
      }),
    orderButton("Override", () => override(device), { unless: fixed || byHand }),
    orderButton("Hold", () => hold(device), { unless: fixed }),
  ];
}

/**
 * The input for a device's value, and the way back from what is typed to the API's units.
 * @param {Device} device
 * @returns {[input: Field, read: (text: string) => number]}
 */
function valueInput(device) {
  const { least = 0, most = 0 } = device;
  if (least === most) {
    const options = [most, 0].map((value) => [value, sentence(valueText(device, value))]);
    return [{ name: "value", label: "Setting", options, value: device.value ? most : 0 }, Number];
  }
  const { unit, factor } = scale(quantityOf(device));
  /** @param {number} value */
  const shown = (value) => Number((value * factor).toFixed(1));
  const hint = `0 ${device.kind === "pump" ? "stops" : "shuts"} it. Its range is ${number(least * factor, 1)} to ${number(most * factor, 1)}.`;
  const input = {
    name: "value",
    label: `Setting, ${unit}`,
    type: "number",
    min: 0,
    step: "any",
    required: true,
    hint,
  };
  // The ends of the range are shown rounded, and typing one must not fall outside it.
  /** @param {string} text */
  const read = (text) =>
    [0, most, least].find((end) => shown(end) === Number(text)) ?? Number(text) / factor;
  return [{ ...input, value: shown(device.value ?? 0) }, read];
}

/** @param {Device} device */
function override(device) {
  const [input, read] = valueInput(device);
  confirmOrder({
    title: `Override ${device.kind} ${device.id}`,
    text: "The setpoint goes out now, if the guard allows it. Plans work around it until it expires.",
    fields: [input, { name: "minutes", label: "Expires after", options: DURATIONS, value: 60 }],
    verb: "Send setpoint",
    send: (order, { value, minutes }) =>
      post("commands", {
        ...order,
        kind: device.kind,
        target: device.id,
        value: read(value),
        minutes: Number(minutes),
      }),
    done: `The setpoint for ${device.kind} ${device.id} is sent`,
  });
}

/** @param {Device} device */
function hold(device) {
  const [input, read] = valueInput(device);
  confirmOrder({
    title: `Hold ${device.kind} ${device.id}`,
    text: "It is fixed for this time, and plans work around it. In advisory mode nothing is sent.",
    fields: [
      input,
      {
        name: "start",
        label: "From",
        type: "datetime-local",
        hint: "Site time. Leave it empty for now.",
      },
      {
        name: "end",
        label: "Until",
        type: "datetime-local",
        required: true,
        value: toField(now() + 2 * HOUR),
      },
    ],
    verb: "Hold",
    send: (order, { value, start, end }) =>
      post("holds", {
        ...order,
        kind: device.kind,
        target: device.id,
        value: read(value),
        start: start || null,
        end,
      }),
    done: `${nameOf(device)} is held`,
  });
}

/** @param {Device} device */
function isolate({ id }) {
  confirmOrder({
    title: `Isolate valve ${id}`,
    text: "It is to stay shut until a person lifts the isolation, even if the service stops. Consumers behind it may lose their supply.",
    verb: "Isolate",
    isGrave: true,
    // An isolation lasts until it is lifted, whatever its end.
    send: (order) =>
      post("holds", { ...order, kind: "isolation", target: id, value: 1, end: live.state.at }),
    done: `The isolation of valve ${id} is ordered`,
  });
}

/** @param {Api.Hold} held */
const heldName = ({ kind, target }) => `${kind === "isolation" ? "valve" : kind} ${target}`;

/** @param {Api.Hold} held */
function lift(held) {
  const isIsolation = held.kind === "isolation" && held.value > 0;
  confirmOrder({
    title: `Lift hold ${held.id} on ${heldName(held)}`,
    text: isIsolation
      ? "The valve is reopened, and whatever it holds back can spread."
      : "The device goes back to the plan, or to its local rules.",
    verb: "Lift",
    isGrave: isIsolation,
    send: (order) => call("DELETE", url(`holds/${held.id}`, order)),
    done: `Hold ${held.id} is lifted`,
  });
}

/** @param {Api.Hold[]} holds */
export function holdTable(holds) {
  /** @param {Api.Hold} held */
  const line = (held) =>
    row(held.id, [
      [sentence(heldName(held)), below(held.by, held.why && `: ${held.why}`)],
      valueText(held, held.value),
      when(held.start),
      held.kind === "isolation" && held.value ? "a person lifts it" : when(held.end),
      orderButton("Lift", () => lift(held)),
    ]);
  return table(
    ["Device", "Setting", "From", "Until", "(Orders)"],
    holds.map(line),
    "Nothing is held.",
  );
}
