// The alarms that stand, those on the shelf, and their history.

import { live } from "../core/store.js";
import { dayAndClock, duration, ms } from "../core/time.js";
import { sentence } from "../core/units.js";
import {
  acknowledgeAll,
  alarmList,
  alarmState,
  alarmText,
  badge,
  unacknowledged,
  unshelved,
} from "../parts/alarms.js";
import { Pages } from "../parts/pages.js";
import { card, orderButton, row, table, waiting } from "../parts/widgets.js";

const history = new Pages("alarms", { history: true });

function past() {
  const alarms = history.read(`${live.counts.alarm} ${live.counts.audit}`);
  if (!alarms) return waiting(history.remote);
  /** @param {Api.Alarm} alarm */
  const line = (alarm) =>
    row(
      alarm.id,
      [
        dayAndClock(alarm.since),
        badge(alarm),
        alarmText(alarm),
        alarm.cleared ? duration(ms(alarm.cleared) - ms(alarm.since)) : "still stands",
        sentence(alarmState(alarm)),
      ],
      "calm",
    );
  return table(
    ["Raised", "Priority", "Alarm", "Lasted", "State"],
    alarms.map(line),
    "There has been no alarm.",
  );
}

export function alarmsView() {
  const shelved = live.state.alarms.filter((alarm) => alarm.shelved_until);
  const tools = orderButton("Acknowledge all", acknowledgeAll, {
    unless: !unacknowledged().length && "None is new.",
  });
  return [
    card(
      "Current alarms",
      { size: "wider", tools },
      alarmList("current", unshelved(), "No alarms."),
    ),
    card(
      "Shelved",
      { size: "narrower" },
      alarmList("shelved", shelved, "Nothing is on the shelf."),
    ),
    card("History", { tools: history.buttons() }, past()),
  ];
}
