// The alarms that stand, those on the shelf, and their history. The filter is in the address.

import { h } from "../../core/dom.js";
import { address, live } from "../../core/store.js";
import { dayAndClock, duration, ms } from "../../core/time.js";
import { count, matcher, sentence } from "../../core/units.js";
import {
  PRIORITIES,
  acknowledgeAll,
  alarmList,
  alarmState,
  alarmText,
  badge,
  unshelved,
} from "../../parts/alarms.js";
import { annunciatorSettings } from "../../parts/annunciator.js";
import { placeLinks } from "../../parts/areas.js";
import { Pages } from "../../parts/pages.js";
import { card, field, flag, link, orderButton, row, table, waiting } from "../../parts/widgets.js";
import { statisticsCards } from "./statistics.js";

/** @typedef {(alarm: Api.Alarm) => boolean} Test */

const STATES = new Map(
  /** @type {[string, [label: string, test: Test]][]} */ ([
    ["", ["Any", () => true]],
    ["new", ["Not acknowledged", (alarm) => !alarm.acknowledged]],
    ["standing", ["Standing", (alarm) => !alarm.cleared]],
    ["cleared", ["Cleared", (alarm) => Boolean(alarm.cleared)]],
  ]),
);
/** @type {Map<string, [label: string, compare: (a: Api.Alarm, b: Api.Alarm) => number]>} */
const ORDERS = new Map([
  ["", ["Most pressing", () => 0]],
  ["newest", ["Newest", (a, b) => ms(b.since) - ms(a.since) || b.id - a.id]],
  ["oldest", ["Oldest", (a, b) => ms(a.since) - ms(b.since) || a.id - b.id]],
  ["subject", ["Subject", (a, b) => a.subject.localeCompare(b.subject, "en", { numeric: true })]],
]);

let history = new Pages("alarms", { history: true });

/** @param {URLSearchParams} parameters */
function filters(parameters) {
  /** @param {string} name @returns {import("../../core/dom.js").Attributes} */
  const bound = (name) => ({
    name,
    value: parameters.get(name) ?? "",
    oninput: ({ target }) =>
      location.replace(
        address("alarms", { ...Object.fromEntries(parameters), [name]: target.value }),
      ),
  });
  /** @param {Map<string, [string, unknown]>} choices */
  const options = (choices) => [...choices].map(([value, [label]]) => [value, label]);
  const priorities = [["", "Any"], ...PRIORITIES.map((each) => [each, sentence(each)])];
  return h(
    "div.card.bar",
    h(
      "div.inline.filters",
      field({ label: "Find an alarm", type: "search", maxlength: 200, ...bound("q") }),
      field({ label: "Priority", options: priorities, ...bound("priority") }),
      field({ label: "State", options: options(STATES), ...bound("state") }),
      field({ label: "Sort by", options: options(ORDERS), ...bound("sort") }),
      h("div.tools.apart", annunciatorSettings()),
    ),
  );
}

/**
 * The whole history is searched, and the page of it then filtered by state.
 * @param {Api.Query<"GET", "alarms">} query
 * @param {Test} inState
 */
function past(query, inState) {
  if (JSON.stringify(query) !== JSON.stringify(history.query)) history = new Pages("alarms", query);
  const alarms = history.read(`${live.counts.alarm} ${live.counts.audit}`);
  if (!alarms) return waiting(history.remote);
  /** @param {Api.Alarm} alarm */
  const line = (alarm) =>
    row(
      alarm.id,
      [
        dayAndClock(alarm.since),
        badge(alarm),
        [alarmText(alarm), h("div.links", placeLinks(alarm))],
        alarm.cleared ? duration(ms(alarm.cleared) - ms(alarm.since)) : "still stands",
        sentence(alarmState(alarm)),
      ],
      "calm",
    );
  return table(
    ["Raised", "Priority", "Alarm", "Lasted", "State"],
    alarms.filter(inState).map(line),
    "No alarm of this kind is on record.",
  );
}

/** @param {URLSearchParams} parameters */
export function alarmsView(parameters) {
  const containing = (parameters.get("q") ?? "").slice(0, 200);
  const priority = PRIORITIES.find((each) => each === parameters.get("priority"));
  const inState = STATES.get(parameters.get("state") ?? "")?.[1] ?? (() => true);
  const compare = ORDERS.get(parameters.get("sort") ?? "")?.[1] ?? (() => 0);
  const matches = matcher(containing);
  const chosen = live.state.alarms
    .filter((alarm) => inState(alarm) && alarm.priority === (priority ?? alarm.priority))
    .filter((alarm) => matches(alarm.kind, alarm.subject, alarm.text, alarmText(alarm)))
    .sort(compare);
  const current = chosen.filter((alarm) => !alarm.shelved_until);
  const news = current.filter((alarm) => !alarm.acknowledged);
  const hidden = unshelved().length - current.length;
  const tools = orderButton(
    hidden ? "Acknowledge these" : "Acknowledge all",
    () => acknowledgeAll(news),
    {
      key: "all",
      unless: !news.length && "None is new.",
    },
  );
  const pastRows = past({ history: true, containing, priority }, inState);
  return [
    filters(parameters),
    h(
      "div.stack.wider",
      card(
        "Current alarms",
        { tools },
        hidden > 0 &&
          h(
            "p",
            flag(
              "low",
              `The filter hides ${count(hidden, "alarm")}. `,
              link("#alarms", "Show all"),
            ),
          ),
        alarmList("current", current, hidden ? "None matches." : "No alarms.", `${parameters}`),
      ),
      card("History", { size: "stacked", tools: history.buttons() }, pastRows),
    ),
    h(
      "div.stack.narrower",
      card(
        "Shelved",
        {},
        alarmList(
          "shelved",
          chosen.filter((alarm) => alarm.shelved_until),
          live.state.alarms.length > unshelved().length
            ? "None matches."
            : "Nothing is on the shelf.",
          `${parameters}`,
        ),
      ),
      statisticsCards(),
    ),
  ];
}
