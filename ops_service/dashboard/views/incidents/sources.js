// Of a contamination: where it may have entered, where it is going, and the response proposed.

import { url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, change, live } from "../../core/store.js";
import { MINUTE, duration, when } from "../../core/time.js";
import { amount, count, number, percent, sentence } from "../../core/units.js";
import { NetworkMap, theNetwork } from "../../map/network-map.js";
import { instruction, marginText } from "../../parts/plans.js";
import {
  below,
  card,
  choice,
  empty,
  flag,
  link,
  meter,
  orderButton,
  row,
  table,
} from "../../parts/widgets.js";
import { actionTime, addEvidence, approveProposal, askForProposal, inOrder } from "./orders.js";

/** @import { Child, FieldEvent } from "../../core/dom.js" */
/** @import { Mark } from "../../map/network-map.js" */

const MOST_SUSPECTS = 8;
/** @type {{ hour: number, shown: "plume" | "notice" }} */
const own = { hour: 0, shown: "plume" };
const map = new NetworkMap({
  pick: (element) => element && location.assign(address("map", { [element.of]: element.id })),
});

/** @param {string} node */
const nodeLink = (node) => link(address("map", { node }), node);

/** @param {Api.Incident} incident */
const ifClosed = (incident) => incident.closed && "The incident is closed.";

/**
 * @param {Api.Incident} incident
 * @returns {Mark[]}
 */
export function incidentMarks({ assessment, evidence }) {
  /** @param {string} id */
  const node = (id) => theNetwork()?.node.get(id);
  const found = evidence
    .filter((each) => each.positive)
    .map((each) => ({
      element: node(each.node),
      shape: "tank",
      fill: "urgent",
      label: `Found at ${each.node}`,
    }));
  const suspects = (assessment?.suspects ?? []).slice(0, 3).toReversed();
  return [
    ...found,
    ...suspects.map((each) => ({
      element: node(each.node),
      shape: "dot",
      fill: "none",
      label: `Suspect ${each.node}, ${percent(each.probability)}`,
    })),
  ];
}

/**
 * @param {Api.Incident} incident
 * @param {Child} tools
 */
function noticeCard({ id, assessment }, tools) {
  const area = assessment?.notice;
  const consumers = count(Object.keys(area?.consumers ?? {}).length, "consumer");
  return card(
    "Do-not-drink area",
    { size: "plume", tools, key: "map" },
    map.show("notice", area),
    area
      ? h(
          "p",
          `As of ${when(assessment.at)}: ${consumers}, about ${number(area.people)} people. `,
          area.priority.length > 0 && flag("high", `Priority: ${area.priority.join(", ")}. `),
          link(url(`incidents/${id}/do-not-drink.geojson`), "GeoJSON"),
        )
      : empty("It is not known yet."),
  );
}

/** @param {Api.Incident} incident */
export function plumeCard(incident) {
  const tools = choice(
    "Map of",
    [
      ["plume", "Plume"],
      ["notice", "Do not drink"],
    ],
    own.shown,
    (shown) => change(own, { shown }),
  );
  if (own.shown === "notice") return noticeCard(incident, tools);
  const plumes = incident.assessment?.plumes ?? [];
  const plume = plumes[Math.min(own.hour, plumes.length - 1)];
  const note = plume
    ? `${when(plume.at)}: about ${number(plume.people)} people reached`
    : "The plume is not known yet";
  /** @param {FieldEvent} event */
  const oninput = (event) => change(own, { hour: Number(event.target.value) });
  return card(
    "Plume, with no further response",
    { size: "plume", tools, key: "map" },
    map.show("plume", plume, incidentMarks(incident)),
    h(
      "div.slider",
      h("input", {
        type: "range",
        "aria-label": "Hours ahead",
        min: 0,
        max: Math.max(plumes.length - 1, 1),
        value: own.hour,
        disabled: !plume,
        oninput,
      }),
      h("output", note),
    ),
  );
}

/** @param {Api.Incident} incident */
export function sourcesCard(incident) {
  const { assessment } = incident;
  if (!assessment) return card("Likely sources", {}, empty("They have not been ranked yet."));
  /** @param {Api.Suspect} each */
  const suspect = (each) =>
    row(
      each.node,
      [
        nodeLink(each.node),
        [meter(each.probability), percent(each.probability)],
        `${when(each.earliest)} to ${when(each.latest)}`,
      ],
      !each.credible && "calm",
    );
  /** @param {Api.SampleSite} each */
  const site = (each) =>
    row(each.node, [
      nodeLink(each.node),
      percent(each.positive_chance),
      orderButton("Enter result", () => addEvidence(incident, each.node), {
        unless: ifClosed(incident),
      }),
    ]);
  /** @param {Api.Exposure} each */
  const exposure = (each) =>
    row(each.consumer, [
      nodeLink(each.consumer),
      each.probability >= 0.5 ? flag("high", percent(each.probability)) : percent(each.probability),
      when(each.first_at),
    ]);
  return card(
    "Likely sources",
    {},
    assessment.credible_count > 0 &&
      h(
        "p.quiet",
        `At ${when(assessment.at)}, the source is within ${count(assessment.credible_count, "node")} with a chance of 90%.`,
      ),
    table(
      ["Node", "Chance", "Began"],
      assessment.suspects.slice(0, MOST_SUSPECTS).map(suspect),
      "No source explains the evidence.",
    ),
    assessment.samples.length > 0 &&
      table(["Sample next at", "#Chance of a positive", "(Orders)"], assessment.samples.map(site)),
    assessment.priority.length > 0 &&
      table(["Priority consumer", "#Chance reached", "#From"], assessment.priority.map(exposure)),
  );
}

/** @param {Api.Incident} incident */
export function evidenceCard(incident) {
  /** @param {Api.Evidence} each @param {number} k */
  const line = (each, k) =>
    row(k, [
      when(each.at),
      nodeLink(each.node),
      [
        `${sentence(each.kind)}, ${each.positive ? "positive" : "negative"}`,
        each.mg_per_l !== null && `, ${amount(each.mg_per_l, "mg/L", 3)}`,
        each.until && `, until ${when(each.until)}`,
        below(each.by, each.text && `: ${each.text}`),
      ],
    ]);
  const tools = orderButton("Add finding", () => addEvidence(incident), {
    unless: ifClosed(incident),
  });
  return card(
    "Evidence",
    { size: "capped", tools },
    table(["Time", "Node", "Finding"], incident.evidence.map(line)),
  );
}

/** @param {Api.Proposal} proposal */
function differences(proposal) {
  const { changes, figures } = proposal;
  if (!changes || proposal.dispatched) return null;
  /** @param {string} verb @param {Api.Action[]} actions */
  const lines = (verb, actions) =>
    actions.map((each) => h("li", `${verb}: ${instruction(each)}, ${actionTime(proposal, each)}`));
  return [
    h("h3", `Against proposal ${changes.replaces}`),
    h(
      "p",
      `${amount(figures.mass_kg, "mass")} consumed instead of ${amount(changes.before.mass_kg, "mass")}, and ${number(figures.node_hours, 1)} node-hours instead of ${number(changes.before.node_hours, 1)}.`,
    ),
    h(
      "ul.lines",
      lines("New", changes.added),
      lines("Moved", changes.retimed),
      lines("Dropped", changes.dropped),
    ),
  ];
}

/**
 * @param {Api.Proposal} proposal
 * @param {Api.Incident} incident
 */
function proposalBody(proposal, { carried_out, closed }) {
  const { figures, number: which, approved_by } = proposal;
  /** @param {Api.ResponseOutcome} outcome */
  const recovery = ({ recovery_minutes: minutes }) =>
    minutes === null ? "past the horizon" : duration(minutes * MINUTE);
  /** @param {string} name @param {(outcome: Api.ResponseOutcome) => string} cell */
  const line = (name, cell) => row(name, [name, cell(figures.no_action), h("b", cell(figures))]);
  let state = closed
    ? `Proposal ${which} was not carried out.`
    : flag("high", `Proposal ${which} awaits approval.`);
  if (!proposal.actions.length) state = `Proposal ${which} is to do nothing more.`;
  if (approved_by) state = `Proposal ${which} is approved by ${approved_by}.`;
  if (proposal.dispatched)
    state = `Proposal ${which} has gone out${approved_by ? `, approved by ${approved_by}` : ""}.`;
  return [
    h(
      "p.lead",
      state,
      carried_out &&
        carried_out.number !== which &&
        ` Proposal ${carried_out.number} went out before it.`,
    ),
    table(
      ["Expected", "#With no action", "#With this"],
      [
        line("Contaminant consumed", (each) => amount(each.mass_kg, "mass")),
        line("Node-hours contaminated", (each) => number(each.node_hours, 1)),
        line("Time to recover", recovery),
        line("Demand served", (each) => percent(each.served_share, 1)),
      ],
    ),
    proposal.shortfalls
      .slice(0, 3)
      .map((each) => h("p", flag("medium", marginText(each, proposal.at)))),
    differences(proposal),
    proposal.actions.length > 0 &&
      table(
        ["When", "Action"],
        inOrder(proposal).map((action, k) =>
          row(k, [actionTime(proposal, action), instruction(action)]),
        ),
      ),
  ];
}

/** @param {Api.Incident} incident */
export function responseCard(incident) {
  const { proposal, problem } = incident;
  const unless =
    ifClosed(incident) ||
    (!proposal && "There is no proposal yet.") ||
    (proposal?.approved_by && "It is approved.") ||
    (proposal?.dispatched && "It has gone out.");
  const tools = [
    orderButton("Approve proposal", () => approveProposal(incident), { unless, look: "primary" }),
    orderButton("Ask again", () => askForProposal(incident), { unless: ifClosed(incident) }),
  ];
  return card(
    "Response",
    { tools },
    proposal ? proposalBody(proposal, incident) : empty("There is no proposal yet."),
    problem && h("p", flag("medium", sentence(problem))),
    !incident.closed &&
      h(
        "p.quiet.kept",
        { role: "status" },
        live.state.responding && "The source is being located and a response planned…",
      ),
  );
}
