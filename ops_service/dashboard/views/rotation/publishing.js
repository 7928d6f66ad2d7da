// A shortage's timetable as the public has it, the draft, and the order that publishes it.

import { post, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { now } from "../../core/store.js";
import { ms, when } from "../../core/time.js";
import { confirmOrder } from "../../parts/confirm.js";
import { card, flag, orderButton, row, table } from "../../parts/widgets.js";

/** @param {Api.DailyOutage} outage */
function span({ start, minutes }) {
  const [hour, minute] = start.split(":").map(Number);
  const end = new Date(60_000 * (60 * hour + minute + minutes));
  return `${start.slice(0, 5)} to ${end.toISOString().slice(11, 16)}`;
}

/**
 * @param {Api.Edition} timetable
 * @param {boolean} isDraft
 */
function dailyHours({ daily = [], daily_from }, isDraft) {
  /** @param {string} zone */
  const line = (zone) =>
    row(zone, [
      zone,
      daily.flatMap((each) => (each.zone === zone ? [span(each)] : [])).join(", "),
      h("a", sheet({ zone, draft: isDraft }), "Print"),
    ]);
  const from = ms(daily_from) > now() ? ` from ${when(daily_from)}` : "";
  return table(
    ["Zone", `No water, every day${from}`, "(Print)"],
    [...new Set(daily.map((each) => each.zone))].map(line),
    "No zone is cut off by its daily hours.",
  );
}

/** @param {Record<string, string | boolean>} query */
const sheet = (query) => ({ href: url("supply/timetable.html", query), target: "_blank" });

/** @param {Api.Change[]} changes */
const listed = (changes) =>
  h(
    "div",
    changes.map(({ zone, text, is_short_notice }) =>
      h("p", is_short_notice && [flag("medium", "Short notice"), " "], `${zone}: ${text}`),
    ),
  );

/**
 * @param {Api.Edition} draft
 * @param {Api.Change[]} changes
 * @param {boolean} atOnce
 */
function publish({ number }, changes, atOnce) {
  const isSoon = changes.some((each) => each.is_short_notice);
  confirmOrder({
    title: `Publish timetable ${number}${atOnce ? " at once" : ""}`,
    text: [
      "It is sent out, and then binds. Pumps and valves are planned around it.",
      changes.length > 0 && listed(changes),
    ],
    why: isSoon ? { label: "Reason, which the public will see", required: true } : {},
    verb: "Publish",
    isGrave: isSoon,
    send: (order) => post("supply/publications", { ...order, number, at_once: atOnce }),
    done: `Timetable ${number} is published`,
  });
}

/** @param {Api.Publication} published */
function publishedCard(published) {
  const { number, by, at, why, changes = [] } = published;
  return card(
    "Published",
    { tools: h("a", sheet({}), "Print all zones") },
    h("p", `Timetable ${number}, published by ${by}, ${when(at)}.`, why && ` Reason: ${why}`),
    dailyHours(published, false),
    changes.length > 0 && [h("h3", "What it changed"), listed(changes)],
  );
}

/**
 * @param {Api.Edition} draft
 * @param {Api.SupplyView} supply
 */
function draftCard(draft, supply) {
  const { published, changes_with_notice: later, changes_at_once: sooner } = supply;
  const first = orderButton("Publish", () => publish(draft, [], false));
  const ways = [
    orderButton("Publish with notice", () => publish(draft, later, false), {
      unless: later.length ? undefined : "It differs only within the notice period",
    }),
    orderButton("Publish at once", () => publish(draft, sooner, true)),
  ];
  const unpublished = supply.is_draft_followed
    ? "The service follows it, but may change it until you publish it."
    : "No zone is cut off by it yet.";
  const standing = published
    ? `Timetable ${published.number} no longer fits. It binds until you publish this one.`
    : unpublished;
  return card(
    "Draft",
    { tools: supply.is_draft_followed ? first : ways },
    h("p", flag("medium", `Timetable ${draft.number} is not published.`), " ", standing),
    draft.is_within_water === false &&
      h("p", flag("high", "The rules on outages do not allow enough water to be saved.")),
    dailyHours(draft, true),
  );
}

/** @param {Api.SupplyView} supply */
export const publishing = (supply) => [
  supply.draft && draftCard(supply.draft, supply),
  supply.published && publishedCard(supply.published),
];
