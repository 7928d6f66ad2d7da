// Measured, estimated and planned values together, over any time. The address holds what is shown.

import { lineChart } from "../../charts/lines.js";
import { Remote, every, failure, get, messageOf, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, change, live, now, route, toast } from "../../core/store.js";
import { DAY, HOUR, MINUTE, fromField, iso, ms, toField } from "../../core/time.js";
import { matcher, system } from "../../core/units.js";
import {
  button,
  card,
  choice,
  empty,
  field,
  refusal,
  submitting,
  waiting,
} from "../../parts/widgets.js";
import { marksCard, marksOf } from "./marks.js";
import { subjectOfTag, subjectsOf } from "./subjects.js";

/** @import { Happening, Point, Series } from "../../charts/lines.js" */
/** @import { Period } from "../../charts/surface.js" */
/** @import { Values } from "../../parts/widgets.js" */
/** @import { Subject } from "./subjects.js" */

const MOST_CHARTS = 6;
const MOST_LISTED = 40;
const [FIRST, LAST] = [Date.UTC(1971, 0, 2), Date.UTC(2200, 0, 1)];
const POINTS = 600;
const INTERVAL_SPREADS = 1.645;
const GROUPS = ["Tanks", "Pumps", "Network", "Zones", "Valves", "Hydrants", "Other tags"];
/** @type {[span: number, label: string][]} */
const SPANS = [
  [6 * HOUR, "6 h"],
  [DAY, "24 h"],
  [3 * DAY, "3 days"],
  [7 * DAY, "7 days"],
  [30 * DAY, "30 days"],
];
/** @type {Record<string, [label: string, look: string]>} */
const KINDS = {
  planned: ["Planned", "planned"],
  estimate: ["Estimated", "estimated"],
  figure: ["Estimated", "estimated"],
  reading: ["Measured", "measured"],
};

const own = {
  typed: "",
  /** @type {{ from: string, to: string } | null} What the fields for a period first hold. */
  offered: null,
  /** @type {string | null} */
  problem: null,
};
const list = new Remote();
const marks = new Remote();
/** @type {Map<string, Remote>} */
const histories = new Map();
/** @type {{ series: Api.SeriesName[], subjects: Map<string, Subject> } | null} */
let gathered = null;

/**
 * @typedef {object} Shown
 * @property {string[]} keys Of the subjects.
 * @property {number} span
 * @property {Period | null} fixed In place of the span, which ends at the present.
 * @property {boolean} hasMarks
 */

/**
 * As the address has it, such as `#trends?of=power_kw&hours=6`. `of` may also name a tag.
 * @returns {Shown}
 */
function shown() {
  const { parameters } = route();
  /** @param {string} name */
  const keyOf = (name) => {
    const tag = live.site.tags.find((each) => each.name === name);
    return tag ? subjectOfTag(tag) : name;
  };
  const usual = [...live.state.tanks.slice(0, 2).map(({ id }) => `tank/${id}/level_m`), "power_kw"];
  const keys = parameters.has("of") ? parameters.getAll("of").filter(Boolean).map(keyOf) : usual;
  const [from, to] = ["from", "to"].map((name) => Date.parse(parameters.get(name) ?? ""));
  const hours = Number(parameters.get("hours"));
  return {
    keys: [...new Set(keys)].slice(0, MOST_CHARTS),
    span: hours >= 0.1 && hours <= 24 * 366 ? hours * HOUR : DAY,
    fixed: from < to && from >= FIRST && to <= LAST ? { from, to } : null,
    hasMarks: parameters.get("marks") !== "no",
  };
}

/** @param {Partial<Shown>} changes */
function show(changes) {
  const { keys, span, fixed, hasMarks } = { ...shown(), ...changes };
  /** @type {Record<string, string | number>} */
  const time = fixed ? { from: iso(fixed.from), to: iso(fixed.to) } : { hours: span / HOUR };
  if (!hasMarks) time.marks = "no";
  location.replace(address("trends", { of: keys.length ? keys : "", ...time }));
  change(own, { problem: null });
}

function period() {
  const { fixed, span } = shown();
  const end = Math.ceil(now() / MINUTE) * MINUTE;
  return fixed ?? { from: end - span, to: end + Math.min(span / 2, DAY) };
}

/**
 * What a remote is about, and the version by which it is fetched again.
 * @param {Shown} shown
 */
function timing({ fixed, span }) {
  const isOver = fixed && fixed.to < now();
  return [JSON.stringify(fixed ?? span), isOver ? "" : `${every(span > DAY ? 60 : 5)}`];
}

async function copyLink() {
  show({});
  try {
    await navigator.clipboard.writeText(location.href);
    toast("The link is copied");
  } catch {
    toast("The link is in the address bar");
  }
}

/**
 * @param {Api.SeriesName} series
 * @param {Subject} subject
 * @param {Period} period
 * @returns {Promise<Series>}
 */
async function fetchSeries({ kind, name }, subject, { from, to }) {
  const seconds = Math.min(Math.max(Math.round((to - from) / 1000 / POINTS), 1), 86_400);
  const { points, more } = await get("history", {
    kind,
    name,
    start: iso(from),
    end: iso(to),
    every_seconds: seconds,
  });
  const [label, look] = KINDS[kind];
  /** @param {Api.HistoryPoint} stored @returns {Point} */
  const point = ({ at, value, spread, quality }) => {
    if (value === null || (quality ?? "good") !== "good") return [ms(at), null];
    if (!spread) return [ms(at), value];
    const [low, high] = [-1, 1].map((way) => value + way * INTERVAL_SPREADS * spread);
    // Before its first reading, a level's band is far wider than the tank.
    const top = subject.limits?.find(({ label }) => label === "high")?.value;
    if (top === undefined) return [ms(at), value, low, high];
    return [ms(at), value, Math.max(low, 0), Math.min(high, Math.max(1.1 * top, value))];
  };
  const found = {
    name: more ? `${label}, cut short` : label,
    look,
    band: "90% band",
    isStepped: subject.isStepped,
    points: points.map(point),
  };
  const steps = found.points
    .slice(1)
    .map(([time], k) => time - found.points[k][0])
    .sort((a, b) => a - b);
  const usual = Math.max(steps[steps.length >> 1] ?? HOUR, 1000 * seconds);
  const gap = Math.max(3 * usual, 1000 * live.site.max_data_age_seconds);
  if (kind !== "reading") return { ...found, gap: kind === "planned" ? HOUR : gap };
  const isFailing = to >= now() && live.state.tags.some((tag) => tag.name === name && tag.problem);
  const closed = withSilences(found.points, Math.min(now(), to), gap, subject.isStepped, isFailing);
  return { ...found, isGapMarked: true, points: closed };
}

/**
 * A long silence is a gap, but for a tag that stands still: many are sent only when they change.
 * So a switch keeps its state, and a flow that has stopped stays at nothing.
 * @param {Point[]} points
 * @param {number} end
 * @param {number} gap
 * @param {boolean | undefined} isStepped
 * @param {boolean} isFailing
 * @returns {Point[]}
 */
function withSilences(points, end, gap, isStepped, isFailing) {
  return points.flatMap((point, k) => {
    const [time, value] = point;
    const next = points[k + 1]?.[0];
    if (next === undefined && isFailing) return [point, [time + 1, null]];
    if ((next ?? end) - time <= gap) return [point];
    return [point, isStepped || value === 0 ? [(next ?? end) - 1, value] : [time + 1, null]];
  });
}

/**
 * @param {Subject} subject
 * @param {Happening[]} happenings
 */
function chart(subject, happenings) {
  const remote = histories.get(subject.key) ?? new Remote();
  histories.set(subject.key, remote);
  const [about, version] = timing(shown());
  const order = Object.keys(KINDS);
  const found = remote.about(about).load(version, async () => {
    const span = period();
    const wanted = subject.series.toSorted((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind));
    return {
      ...span,
      now: now(),
      series: await Promise.all(wanted.map((each) => fetchSeries(each, subject, span))),
    };
  });
  const { key, label, quantity, limits } = subject;
  return card(
    label,
    { key, size: "trend", tools: button("Remove", () => toggle(key)) },
    found
      ? [
          refusal(remote.error),
          lineChart({ label, quantity, limits, height: 190, happenings, ...found }),
        ]
      : waiting(remote),
  );
}

/** @param {string} key */
function toggle(key) {
  const { keys } = shown();
  show({ keys: keys.includes(key) ? keys.filter((each) => each !== key) : [...keys, key] });
}

/**
 * @param {Map<string, Subject>} subjects
 * @param {string[]} keys
 */
function picker(subjects, keys) {
  const fits = matcher(own.typed);
  /** @param {Subject} subject */
  const matches = ({ label, series }) => fits(label, ...series.map((each) => each.name));
  const groups = Map.groupBy([...subjects.values()].filter(matches), (each) => each.group);
  /** @param {Subject} subject */
  const box = ({ key, label }) => {
    const checked = keys.includes(key);
    return field({
      name: key,
      label,
      type: "checkbox",
      checked,
      disabled: !checked && keys.length >= MOST_CHARTS,
      onchange: () => toggle(key),
    });
  };
  /** @param {string} name @param {Subject[]} members */
  const group = (name, members) =>
    h(
      "fieldset",
      { key: name },
      h("legend", name),
      members.slice(0, MOST_LISTED).map(box),
      members.length > MOST_LISTED &&
        h("small.quiet", `${members.length - MOST_LISTED} more; type to find them`),
    );
  return [
    field({
      label: `Find, and choose up to ${MOST_CHARTS}`,
      type: "search",
      value: own.typed,
      oninput: (event) => change(own, { typed: event.target.value }),
    }),
    groups.size
      ? GROUPS.filter((name) => groups.has(name)).map((name) => group(name, groups.get(name) ?? []))
      : empty("Nothing matches."),
  ];
}

/** @param {Values} values */
function fixPeriod(values) {
  const fixed = { from: fromField(values.from), to: fromField(values.to) };
  if (fixed.from < fixed.to) show({ fixed });
  else change(own, { problem: "The end must be after the start." });
}

/**
 * The file is fetched first, so that a refusal shows as words and not as a download.
 * @param {Subject[]} chosen
 */
async function download(chosen) {
  const { from, to } = period();
  const series = chosen.flatMap((subject) =>
    subject.series.map(({ kind, name }) => `${kind}:${name}`),
  );
  try {
    const response = await fetch(
      url("history.csv", { series, start: iso(from), end: iso(to), units: system() }),
    );
    if (!response.ok) throw await failure(response);
    const href = URL.createObjectURL(await response.blob());
    Object.assign(document.createElement("a"), { href, download: "history.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), MINUTE);
    change(own, { problem: null });
  } catch (error) {
    change(own, { problem: `No export: ${messageOf(error)}` });
  }
}

/** @param {Subject[]} chosen */
function controls(chosen) {
  const { fixed, span, hasMarks } = shown();
  if (fixed) own.offered = { from: toField(fixed.from), to: toField(fixed.to) };
  own.offered ??= { from: toField(now() - DAY), to: toField(now()) };
  /** @param {"from" | "to"} name @param {string} label */
  const moment = (name, label) =>
    field({
      name,
      label,
      type: "datetime-local",
      required: true,
      min: "1971-01-02T00:00",
      max: "2199-12-31T00:00",
      value: own.offered?.[name],
    });
  return h(
    "div.card.bar",
    h(
      "form.inline",
      { onsubmit: submitting(fixPeriod) },
      choice("Time shown", SPANS, fixed ? null : span, (span) => show({ span, fixed: null })),
      moment("from", "From"),
      moment("to", "To"),
      h("button", { type: "submit", "aria-pressed": Boolean(fixed) }, "Show"),
      h(
        "div.tools.apart",
        button("Marks", () => show({ hasMarks: !hasMarks }), {
          "aria-pressed": hasMarks,
        }),
        button("Copy link", copyLink),
        button("Export CSV", () => download(chosen), {
          disabled: !chosen.length,
          title: "Every point, in the units on show",
        }),
      ),
    ),
    refusal(own.problem),
  );
}

export function trendsView() {
  const series = list.read(url("series"), `${live.state.plan_id} ${every(20)}`);
  if (!series) return waiting(list);
  if (series !== gathered?.series) gathered = { series, subjects: subjectsOf(series) };
  const { subjects } = gathered;
  const wanted = shown();
  const chosen = wanted.keys.flatMap((key) => subjects.get(key) ?? []);
  const missing = wanted.keys.filter((key) => !subjects.has(key));
  const [about, version] = timing(wanted);
  const fetchMarks = () => get("marks", { start: iso(period().from), end: iso(period().to) });
  const found = wanted.hasMarks ? marks.about(about).load(version, fetchMarks) : null;
  const marked = chosen.map((subject) => marksOf(subject, found));
  return [
    card("Series", { size: "picker" }, picker(subjects, wanted.keys)),
    h(
      "div.stack.charts",
      controls(chosen),
      missing.length > 0 && empty(`Nothing is on record for ${missing.join(", ")}.`),
      chosen.length
        ? chosen.map((subject, k) => chart(subject, marked[k]))
        : empty("Choose a series to see it here."),
      wanted.hasMarks && refusal(marks.error),
      found && chosen.length > 0 && marksCard(marked.flat(), found.more),
    ),
  ];
}
