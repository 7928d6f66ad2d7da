// The list of current alarms, and the orders that acknowledge and shelve them.

import { post, put } from "../core/api.js";
import { h } from "../core/dom.js";
import { live } from "../core/store.js";
import { when } from "../core/time.js";
import { count, inUnits, sentence } from "../core/units.js";
import { placeLinks } from "./areas.js";
import { DURATIONS, confirmOrder } from "./confirm.js";
import { empty, orderButton, shape } from "./widgets.js";

/** @type {Api.Alarm["priority"][]} */
export const PRIORITIES = ["urgent", "high", "medium", "low"];

/** @param {Api.Alarm} alarm */
export const alarmText = (alarm) => sentence(inUnits(alarm.text));
export const unshelved = () => live.state.alarms.filter((alarm) => !alarm.shelved_until);
export const standingAlarms = () => unshelved().filter((alarm) => !alarm.cleared);
export const unacknowledged = () => unshelved().filter((alarm) => !alarm.acknowledged);

/** @param {Api.Alarm} alarm */
export const badge = ({ priority }) =>
  h("span.badge", { class: priority }, shape(priority), sentence(priority));

/** @param {Api.Alarm} alarm */
function acknowledge(alarm) {
  confirmOrder({
    title: `Acknowledge alarm ${alarm.id}`,
    text: [alarmText(alarm), `What to do: ${alarm.advice}`],
    why: { label: "Note" },
    verb: "Acknowledge",
    send: (order) => post(`alarms/${alarm.id}/acknowledgement`, order),
    done: `Alarm ${alarm.id} is acknowledged`,
  });
}

/** @param {Api.Alarm[]} left */
export function acknowledgeAll(left) {
  confirmOrder({
    title: `Acknowledge ${count(left.length, "alarm")}`,
    text: h(
      "ul.preview",
      { tabindex: 0 },
      left.map((alarm) => h("li", alarmText(alarm))),
    ),
    why: { label: "Note" },
    verb: "Acknowledge",
    async send(order) {
      /** @param {Api.Alarm} alarm */
      const isWaiting = ({ id }) => unacknowledged().some((alarm) => alarm.id === id);
      for (const alarm of left)
        if (isWaiting(alarm)) await post(`alarms/${alarm.id}/acknowledgement`, order);
    },
    done: "They are acknowledged",
  });
}

/** @param {Api.Alarm} alarm */
function shelve(alarm) {
  const isShelved = Boolean(alarm.shelved_until);
  const verb = isShelved ? "Unshelve" : "Shelve";
  confirmOrder({
    title: `${verb} alarm ${alarm.id}`,
    text: [
      alarmText(alarm),
      !isShelved && "It leaves the banner and the overview until the time is up.",
    ],
    fields: isShelved ? [] : [{ name: "minutes", label: "For", options: DURATIONS, value: 60 }],
    why: { required: !isShelved && alarm.priority === "urgent" },
    verb,
    send: (order, { minutes = 0 }) =>
      put(`alarms/${alarm.id}/shelf`, { ...order, minutes: Number(minutes) }),
    done: `Alarm ${alarm.id} is ${verb.toLowerCase()}d`,
  });
}

/** @param {Api.Alarm} alarm */
export function alarmState(alarm) {
  return [
    alarm.cleared && `cleared ${when(alarm.cleared)}`,
    alarm.acknowledged ? `acknowledged by ${alarm.acknowledged_by}` : "not acknowledged",
    alarm.shelved_until && `shelved by ${alarm.shelved_by} until ${when(alarm.shelved_until)}`,
    alarm.shelved_until && alarm.shelved_why,
  ]
    .filter(Boolean)
    .join(", ");
}

/** @param {Api.Alarm} alarm */
function item(alarm) {
  const isOver = alarm.current === false;
  const isNew = !alarm.acknowledged && !alarm.shelved_until && !isOver;
  const looks = [
    alarm.priority,
    isNew && "new",
    (alarm.cleared || alarm.shelved_until || isOver) && "calm",
  ];
  const gone = isOver && "It has left this list.";
  return h(
    "li.alarm",
    { key: alarm.id, class: looks.filter(Boolean).join(" ") },
    badge(alarm),
    h(
      "div",
      h("b", alarmText(alarm)),
      h("p", alarm.advice),
      h(
        "small",
        `Since ${when(alarm.since)}, ${gone ? "no longer in this list" : alarmState(alarm)}`,
      ),
      h("div.links", placeLinks(alarm)),
    ),
    h(
      "div.tools",
      orderButton("Acknowledge", () => acknowledge(alarm), {
        unless: gone || (alarm.acknowledged && "It is acknowledged."),
      }),
      orderButton(alarm.shelved_until ? "Unshelve" : "Shelve", () => shelve(alarm), {
        unless: gone,
        key: "shelf",
      }),
    ),
  );
}

/** @type {Map<string, { shown: Api.Alarm[], choice: string }>} */
const shownBefore = new Map();

/**
 * While a mouse is on the list its rows keep their places, and new alarms join at the end.
 * @param {string} name
 * @param {Api.Alarm[]} alarms
 * @param {string} none
 * @param {string} choice What was chosen to filter and sort them. A new choice applies at once.
 */
export function alarmList(name, alarms, none, choice = "") {
  const isPointedAt =
    matchMedia("(hover: hover)").matches &&
    document.querySelector(`.alarms[data-name="${name}"]:hover`);
  let shown = alarms;
  const before = shownBefore.get(name)?.choice === choice && shownBefore.get(name)?.shown;
  if (isPointedAt && before) {
    const fresh = new Map(alarms.map((alarm) => [alarm.id, alarm]));
    const kept = before.map((alarm) => fresh.get(alarm.id) ?? { ...alarm, current: false });
    shown = [...kept, ...alarms.filter((alarm) => !before.some(({ id }) => id === alarm.id))];
  }
  shownBefore.set(name, { shown, choice });
  return shown.length ? h("ul.alarms", { "data-name": name }, shown.map(item)) : empty(none);
}
