// How heavy the load of alarms is, against the targets of ISA-18.2.

import { Remote, every, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, change, live } from "../../core/store.js";
import { duration } from "../../core/time.js";
import { count, number, percent, words } from "../../core/units.js";
import { PRIORITIES } from "../../parts/alarms.js";
import {
  below,
  card,
  choice,
  flag,
  link,
  meter,
  row,
  table,
  waiting,
} from "../../parts/widgets.js";

const own = { hours: 24 };
const remote = new Remote();

/** @param {Api.AlarmStatistics} found */
function measures(found) {
  /** @param {string} name @param {string} value @param {string} target @param {boolean} isOver */
  const line = (name, value, target, isOver = false) =>
    row(name, [name, isOver ? flag("medium", value) : value, target]);
  const { per_hour, most_in_ten_minutes: most, flood_share, chattering, stale } = found;
  const waited = found.median_acknowledgement_s;
  const mix = PRIORITIES.map((priority) => `${found.by_priority[priority]} ${priority}`);
  return [
    table(
      ["Measure", "#Here", "Target"],
      [
        line("Alarms an hour", number(per_hour, 1), "About 6; at most 12", (per_hour ?? 0) > 12),
        line("Most in ten minutes", number(most), "At most 10", most > 10),
        line("Time in flood", percent(flood_share, 1), "Under 1%", flood_share >= 0.01),
        line("Chattering", number(chattering), "None", chattering > 0),
        line("Standing over 24 hours", number(stale), "Under 5", stale >= 5),
        line(
          "Median wait for acknowledgement",
          waited === null ? "–" : duration(1000 * waited),
          "",
        ),
      ],
    ),
    below(
      `${count(found.count, "alarm")} in ${number(found.hours_running, 1)} h of running: ${mix.join(", ")}.`,
    ),
  ];
}

/** @param {Api.Offender} offender */
function offender({ kind, subject, count, share, chatters }) {
  return row(`${kind} ${subject}`, [
    [
      link(address("alarms", { q: `${kind} ${subject}` }), `${words(kind)}: ${subject}`),
      chatters && below(flag("medium", "Chatters")),
    ],
    number(count),
    h("span.whole", meter(share), percent(share)),
  ]);
}

export function statisticsCards() {
  const { hours } = own;
  const version = `${live.counts.alarm} ${every(30)}`;
  const found = remote.about(hours).read(url("alarms/statistics", { hours }), version);
  /** @type {[number, string][]} */
  const spans = [
    [8, "8 h"],
    [24, "24 h"],
    [168, "7 days"],
    [720, "30 days"],
  ];
  const tools = choice("Time counted", spans, hours, (hours) => change(own, { hours }));
  return [
    card("Alarm rate", { tools }, found ? measures(found) : waiting(remote)),
    found &&
      card(
        "Worst offenders",
        {},
        table(["Alarm", "#Times", "Share"], found.offenders.map(offender), "None in this time."),
      ),
  ];
}
