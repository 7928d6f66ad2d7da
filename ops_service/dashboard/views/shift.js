// The logbook, and the summary with which a shift is handed over.

import { Remote, every, post, url } from "../core/api.js";
import { h } from "../core/dom.js";
import { live } from "../core/store.js";
import { dayAndClock, when } from "../core/time.js";
import { inUnits, sentence, system } from "../core/units.js";
import { confirmOrder } from "../parts/confirm.js";
import { Pages } from "../parts/pages.js";
import { withPlanLinks } from "../parts/plans.js";
import { below, card, orderButton, quiet, refusal, row, table, waiting } from "../parts/widgets.js";

const logbook = new Pages("logbook", {}, 20);
const summary = new Remote();
const TEXT = { name: "text", rows: 4, maxlength: 4000 };

function addEntry() {
  confirmOrder({
    title: "Write in the logbook",
    text: "An entry cannot be changed afterwards.",
    fields: [{ ...TEXT, label: "Entry", required: true }],
    why: false,
    verb: "Add entry",
    send: (order, { text }) => post("logbook", { ...order, text }),
    done: "It is in the logbook",
  });
}

function handOver() {
  confirmOrder({
    title: "Hand over the shift",
    text: "The summary is kept in the logbook as it stands now, and the next one begins here.",
    fields: [
      { name: "to", label: "Who takes over", required: true, maxlength: 100 },
      { ...TEXT, label: "What they should know" },
    ],
    why: false,
    verb: "Hand over",
    send: (order, { to, text }) => post("handovers", { ...order, to, text }),
    done: "The shift is handed over",
  });
}

/**
 * @param {string} href
 * @param {string} label
 */
const printable = (href, label) => h("a", { href, target: "_blank" }, label);

/**
 * @param {Api.SummarySection} section
 * @param {string[]} [typed]
 */
function section({ title, lines, left_out }, typed) {
  /** @param {Api.SummaryLine} line @param {number} k */
  const line = ({ at, text, by, note }, k) =>
    row(k, [
      at ? when(at) : "",
      [
        withPlanLinks(sentence(inUnits(text, typed))),
        (by || note) && below(h("span.written", [by, note].filter(Boolean).join(": "))),
      ],
    ]);
  if (!lines.length) return card(title, { size: "bare", tools: quiet("Nothing") });
  return card(
    title,
    { size: "capped dated" },
    table(["Time", "What"], lines.map(line)),
    Boolean(left_out) && below(`${left_out} more are left out.`),
  );
}

function entries() {
  const found = logbook.read(live.counts.audit);
  if (!found) return waiting(logbook.remote);
  /** @param {Api.LogbookEntry} entry */
  const line = ({ id, at, by, to, text }) =>
    row(id, [
      when(at),
      [
        to && h("b", `Handed over to ${to}. `),
        h("span.written", text),
        below(by, to && [", ", printable(url(`handovers/${id}/report`, units()), "Summary")]),
      ],
    ]);
  return table(["Time", "Entry"], found.map(line), "The logbook is empty.");
}

const units = () => ({ units: system() });

export function shiftView() {
  const handed = /** @type {Api.LogbookEntry[] | null} */ (logbook.remote.data)?.[0]?.id;
  const found = summary.read(url("shift"), `${every(4)} ${handed}`);
  const sections = found?.sections.filter(({ title }) => title !== "Logbook") ?? [];
  const split = sections.findIndex(({ title }) => title.startsWith("The next"));
  const tools = [
    printable(url("shift/report", units()), "Print"),
    orderButton("Hand over", handOver, { look: "primary" }),
  ];
  return [
    card(
      "This shift",
      { tools },
      found
        ? [
            h("p", `From ${dayAndClock(found.since)} to ${dayAndClock(found.until)}.`),
            refusal(summary.error),
          ]
        : waiting(summary),
    ),
    h(
      "div.stack.third",
      sections.slice(0, split).map((each) => section(each, found?.typed)),
    ),
    h(
      "div.stack.third",
      sections.slice(split).map((each) => section(each, found?.typed)),
    ),
    h(
      "div.stack.third",
      card(
        "Logbook",
        { size: "dated", tools: [orderButton("Add entry", addEntry), logbook.buttons()] },
        entries(),
      ),
    ),
  ];
}
