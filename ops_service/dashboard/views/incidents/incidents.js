// The incident workspace: its stage, playbook, crews' tasks, holds and timeline.

import { Remote, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, live } from "../../core/store.js";
import { dayAndClock, when } from "../../core/time.js";
import { inUnits, isByPerson, sentence, system, words } from "../../core/units.js";
import { holdTable } from "../../parts/devices.js";
import { Pages } from "../../parts/pages.js";
import { shutdownSummary } from "../../parts/shutdowns.js";
import { taskTable } from "../../parts/tasks.js";
import { below, card, flag, link, orderButton, row, table, waiting } from "../../parts/widgets.js";
import {
  STAGES,
  addNote,
  closeIncident,
  moveStage,
  reportContamination,
  reportOther,
  settleStep,
} from "./orders.js";
import { evidenceCard, plumeCard, responseCard, sourcesCard } from "./sources.js";
import { leakCard, leakMapCard, readLeak, shutdownCard } from "../leakage/cards.js";

/** @import { Child } from "../../core/dom.js" */

const list = new Pages("incidents", {}, 20);
const detail = new Remote();

/** @param {Api.Incident | Api.IncidentSummary} incident */
const titleOf = (incident) =>
  `${incident.drill ? "Drill: " : ""}${sentence(isByPerson(incident) ? incident.title : inUnits(incident.title))}`;

/** @param {Api.Incident} incident */
function heading(incident) {
  const unless = incident.closed && "The incident is closed.";
  const tools = [
    h(
      "a",
      { href: url(`incidents/${incident.id}/report`, { units: system() }), target: "_blank" },
      "Report",
    ),
    orderButton("Add note", () => addNote(incident), { unless }),
    orderButton("Change stage", () => moveStage(incident), { unless }),
    orderButton("Close incident", () => closeIncident(incident), { unless }),
  ];
  /** @param {string} name */
  const stage = (name) =>
    h("li", { "aria-current": name === incident.stage ? "step" : null }, sentence(name));
  const times = `opened ${dayAndClock(incident.opened)}${incident.closed ? `, closed ${dayAndClock(incident.closed)}` : ""}`;
  return card(
    `Incident ${incident.id}`,
    { tools },
    h(
      "div.headline",
      h(
        "div",
        h("strong", titleOf(incident)),
        below(
          `${words(incident.trigger)}, ${times}`,
          incident.cleared && ". Its alarm has cleared.",
        ),
      ),
      h("ol.stages", { "aria-label": "Stage" }, STAGES.map(stage)),
    ),
  );
}

/** @param {Api.Incident} incident */
function steps(incident) {
  /** @param {Api.Step} step @param {number} k */
  const line = (step, k) => {
    const isOpen = ["pending", "active"].includes(step.state);
    const isApproval = ["approve", "dispatch"].includes(step.do);
    const dispatch = incident.steps.slice(k).find((each) => each.do === "dispatch");
    const isProposal =
      isApproval && incident.trigger === "contamination" && dispatch && !dispatch.actions.length;
    const verb = isApproval ? "Approve" : "Done";
    const unless =
      (step.state !== "active" && "It has not started.") ||
      (step.do === "locate" && incident.leak_id !== null && "Report the crew's finding instead.") ||
      (isProposal && "Approve the proposal itself, under Response.");
    const isEarly = STAGES.indexOf(step.stage) > STAGES.indexOf(incident.stage);
    /** @type {Partial<Record<Api.Step["state"], Child>>} */
    const states = {
      pending: isEarly ? `Once it is ${step.stage}` : "To come",
      active: flag("low", `Under way since ${when(step.started)}`),
      failed: flag("high", `Failed: ${step.detail}`),
    };
    const ending = [
      sentence(step.state),
      step.by && ` by ${step.by}`,
      step.ended && `, ${when(step.ended)}`,
      step.detail && `: ${step.detail}`,
    ];
    const leak = step.do === "approve" && incident.leak_id !== null && readLeak(incident.leak_id);
    const about = leak && leak.shutdown?.pipe === leak.pipe && shutdownSummary(leak.shutdown);
    const buttons = isOpen && [
      orderButton(verb, () => settleStep(incident, step, k + 1, verb, about || ""), { unless }),
      orderButton("Skip", () => settleStep(incident, step, k + 1, "Skip")),
    ];
    return row(
      k,
      [k + 1, [step.text, below(states[step.state] ?? ending)], buttons],
      step.state !== "active" && "calm",
    );
  };
  return table(
    ["No.", "Step", "(Orders)"],
    incident.steps.map(line),
    "No playbook covers this incident.",
  );
}

/** @param {Api.Incident} incident */
function workspace(incident) {
  /** @param {Api.CrewTask | Api.Hold} each */
  const isOwn = (each) => each.incident_id === incident.id;
  const entries = incident.timeline.map((entry, k) =>
    row(k, [
      when(entry.at),
      [
        entry.by === "waterops"
          ? inUnits(entry.text, isByPerson(incident) ? [incident.title] : [])
          : entry.text,
        below(entry.by),
      ],
    ]),
  );
  const playbook = card("Steps", {}, steps(incident));
  const tasks = card(
    "Crew tasks",
    { size: "capped stacked" },
    taskTable(live.state.tasks.filter(isOwn)),
  );
  const holds = card(
    "Holds and isolations",
    { size: "capped stacked" },
    holdTable(live.state.holds.filter(isOwn)),
  );
  const log = card("Timeline", { size: "capped" }, table(["Time", "Entry"], entries.reverse()));
  const leak = incident.leak_id !== null && readLeak(incident.leak_id);
  let columns = [[playbook], [tasks, holds], [log]];
  if (incident.trigger === "contamination") {
    columns = [
      [responseCard(incident), tasks, holds],
      [plumeCard(incident), sourcesCard(incident), evidenceCard(incident)],
      [playbook, log],
    ];
  } else if (leak) {
    columns = [
      [tasks, leakCard(leak), holds],
      [leakMapCard(leak), shutdownCard(leak)],
      [playbook, log],
    ];
  }
  return [
    heading(incident),
    columns.map((cards, k) => h("div.stack.third", { key: `${incident.id} ${k}` }, cards)),
  ];
}

/** @param {URLSearchParams} parameters */
export function incidentsView(parameters) {
  const open = live.state.incidents;
  const known = list.read(
    open.map((each) => `${each.id}.${each.revision}`).join() + live.counts.audit,
  );
  let id = Number(parameters.get("id")) || null;
  if (!id && open.length) {
    // It goes into the address, so that this incident stays on show when it closes or another opens.
    id = (open.find((each) => each.awaits_approval) ?? open[0]).id;
    history.replaceState(null, "", address("incidents", { id }));
  }
  const revision = open.find((each) => each.id === id)?.revision ?? "closed";
  const incident = id && detail.about(id).read(url(`incidents/${id}`), revision);
  /** @param {Api.IncidentSummary} each */
  const line = (each) =>
    row(each.id, [
      each.id,
      link(address("incidents", { id: each.id }), titleOf(each)),
      words(each.trigger),
      dayAndClock(each.opened),
      each.closed
        ? `Closed ${when(each.closed)}`
        : flag("high", sentence(each.stage), each.awaits_approval && ", awaits approval"),
    ]);
  const tools = [
    orderButton("Report a contamination", reportContamination),
    orderButton("Open another kind", reportOther),
    list.buttons(),
  ];
  const others = open.filter((each) => each.id !== id);
  return [
    id && (incident ? workspace(incident) : waiting(detail)),
    card(
      "All incidents",
      { tools: [others.length > 0 && flag("high", `${others.length} more open`), tools] },
      known
        ? table(
            ["No.", "Title", "Kind", "Opened", "Stage"],
            known.map(line),
            "There has been no incident.",
          )
        : waiting(list.remote),
    ),
  ];
}
