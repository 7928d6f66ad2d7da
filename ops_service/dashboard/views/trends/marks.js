// The commands, alarms and plans that bear on a trend.

import { address, live } from "../../core/store.js";
import { dayAndClock, ms } from "../../core/time.js";
import { words } from "../../core/units.js";
import { alarmText } from "../../parts/alarms.js";
import { isInArea, theAreas, titled } from "../../parts/areas.js";
import { valueText } from "../../parts/devices.js";
import { withPlanLinks } from "../../parts/plans.js";
import { below, card, flag, link, row, table } from "../../parts/widgets.js";

/** @import { Happening } from "../../charts/lines.js" */
/** @import { Place } from "../../parts/areas.js" */
/** @import { Subject } from "./subjects.js" */

/** @typedef {Happening & { id: number, why?: string, pump?: string | null }} Mark */

const MOST_LISTED = 100;

/**
 * A pump or valve has its own. A tank, a node or a zone has those of its zone, and of the pumps and
 * valves at the zone's edge. A figure of the whole network has all.
 * @param {Subject} subject
 * @returns {(place: Place) => boolean}
 */
function bearsOn({ place }) {
  if (!place) return () => true;
  if (place.link) return ({ link }) => link === place.link;
  const layout = theAreas();
  const area =
    layout?.ofNode.get(place.node ?? "") ??
    layout?.areas.find(({ kind, name }) => kind === "zone" && name === place.zone);
  if (layout && area) return isInArea(layout, area);
  const nodes = place.node ? [place.node] : (live.site.supply_zones[place.zone ?? ""] ?? []);
  return ({ node }) => nodes.includes(node ?? "");
}

/**
 * @param {Subject} subject
 * @param {Api.TrendMarks | null} found
 * @returns {Mark[]}
 */
export function marksOf(subject, found) {
  if (!found) return [];
  const isOwn = bearsOn(subject);
  /** @param {Api.Command} each @returns {Mark} */
  const command = (each) => ({
    kind: "command",
    id: each.id,
    at: ms(each.at),
    text: `${titled(each.kind, each.target)}: ${valueText(each, each.value)}${each.outcome === "confirmed" ? "" : `, ${words(each.outcome).toLowerCase()}`}`,
    why: `${each.by}, for ${each.why}`,
    pump: each.pump,
  });
  /** @param {Api.Alarm} each @returns {Mark} */
  const alarm = (each) => ({
    kind: "alarm",
    id: each.id,
    at: ms(each.since),
    text: alarmText(each),
    tone: each.priority,
  });
  /** @param {Api.PlanMark} each @returns {Mark} */
  const plan = ({ id, at }) => ({ kind: "plan", id, at: ms(at), text: `Plan ${id}` });
  return [
    ...found.plans.map(plan),
    ...found.commands
      .filter(({ kind, target }) => isOwn(kind === "hydrant" ? { node: target } : { link: target }))
      .map(command),
    ...found.alarms.filter((each) => isOwn(each) || each.subject === subject.key).map(alarm),
  ];
}

/**
 * The marks in words, newest first.
 * @param {Mark[]} marks
 * @param {boolean} isCutShort
 */
export function marksCard(marks, isCutShort) {
  const each = [...new Map(marks.map((mark) => [`${mark.kind} ${mark.id} ${mark.at}`, mark]))];
  /** @param {[string, Mark]} entry */
  const line = ([key, { kind, id, at, text, tone, why, pump }]) =>
    row(key, [
      dayAndClock(at),
      kind === "plan"
        ? link(address("plan", { id }), text)
        : [tone ? flag(tone, text) : text, why && below(withPlanLinks(why, pump))],
    ]);
  each.sort(([, a], [, b]) => b.at - a.at);
  return card(
    "Commands, alarms and plans",
    { size: "capped dated" },
    isCutShort &&
      flag("medium", "There are too many to mark the later ones. Choose a shorter time."),
    table(["Time", "What"], each.slice(0, MOST_LISTED).map(line), "None in this time."),
    each.length > MOST_LISTED && below(`These are the latest ${MOST_LISTED}.`),
  );
}
