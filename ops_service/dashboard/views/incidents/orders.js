// What people say of an incident: its opening, evidence, notes, steps, response and stage.

import { get, messageOf, post, put } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, live, now, toast } from "../../core/store.js";
import { ms, when } from "../../core/time.js";
import { sentence } from "../../core/units.js";
import { theNetwork } from "../../map/network-map.js";
import { confirmOrder } from "../../parts/confirm.js";
import { instruction } from "../../parts/plans.js";

/** @import { Controls } from "../../parts/confirm.js" */
/** @import { Values } from "../../parts/widgets.js" */

/** @type {Api.Incident["stage"][]} */
export const STAGES = ["possible", "credible", "confirmed", "recovering", "closed"];

/** @param {string} node */
function findingFields(node = "") {
  const results = [
    ["positive", "Positive sample"],
    ["negative", "Negative sample"],
    ["complaint", "Complaint"],
  ];
  return [
    { name: "node", label: "Node", required: true, maxlength: 200, value: node },
    { name: "result", label: "Finding", options: results },
    {
      name: "strength",
      label: "Concentration, mg/L",
      type: "number",
      min: 0,
      step: "any",
      hint: "If it is known.",
    },
    {
      name: "at",
      label: "Taken at",
      type: "datetime-local",
      hint: "Site time. Leave it empty for now.",
    },
  ];
}

/**
 * @param {Values} values
 * @returns {Api.Finding}
 */
function finding({ node, result, strength, at }) {
  return {
    kind: result === "complaint" ? "complaint" : "sample",
    node: node.trim(),
    positive: result !== "negative",
    mg_per_l: strength === "" ? null : Number(strength),
    at: at || null,
  };
}

function laboratory() {
  /** @param {Controls} controls */
  async function run({ node, result, strength, at }) {
    const id = node.value.trim();
    if (theNetwork()?.node.has(id) === false) throw new Error(`The network has no node "${id}".`);
    const sample = await get("demo/sample", { node: id });
    result.value = sample.positive ? "positive" : "negative";
    strength.value = String(sample.mg_per_l ?? "");
    at.value = "";
  }
  return live.site.is_demo && { label: "Fill in from the simulated plant", run };
}

/** @param {Api.IncidentOrder} body */
async function open(body) {
  const incident = await post("incidents", body);
  location.assign(address("incidents", { id: incident.id }));
}

export function reportContamination() {
  confirmOrder({
    title: "Report a contamination",
    text: "A positive sample or a complaint opens an incident, and starts the search for the source.",
    fields: findingFields(),
    why: { label: "Note" },
    helper: laboratory(),
    verb: "Open incident",
    send: (order, values) => open({ ...order, evidence: [finding(values)] }),
    done: "The incident is open",
  });
}

export function reportOther() {
  const options = [
    ["burst", "Burst"],
    ["pump_failure", "Pump failure"],
    ["lost_telemetry", "Lost telemetry"],
  ];
  confirmOrder({
    title: "Open an incident",
    text: "Its playbook starts at once.",
    fields: [
      { name: "trigger", label: "Kind", options },
      { name: "subject", label: "Zone, pipe, pump or connector", required: true, maxlength: 200 },
      { name: "title", label: "Title", maxlength: 1000 },
    ],
    verb: "Open incident",
    send: (order, { trigger, subject, title }) =>
      open({ ...order, trigger: /** @type {Api.Incident["trigger"]} */ (trigger), subject, title }),
    done: "The incident is open",
  });
}

/**
 * @param {Api.Incident} incident
 * @param {string} [node]
 */
export function addEvidence({ id }, node) {
  confirmOrder({
    title: `Add a finding to incident ${id}`,
    text: "It brings a new ranking of the sources, and a new proposal.",
    fields: findingFields(node),
    why: { label: "Note" },
    helper: laboratory(),
    verb: "Add finding",
    send: (order, values) => post(`incidents/${id}/evidence`, { ...order, ...finding(values) }),
    done: "The finding is added",
  });
}

/** @param {Api.Incident} incident */
export function addNote({ id }) {
  confirmOrder({
    title: `Add a note to incident ${id}`,
    why: { label: "Note", required: true },
    verb: "Add note",
    send: (order) => post(`incidents/${id}/notes`, order),
    done: "The note is added",
  });
}

/**
 * @param {Api.Incident} incident
 * @param {Api.Step} step
 * @param {number} number
 * @param {string} verb
 * @param {string} about What it decides on.
 */
export function settleStep({ id }, step, number, verb, about = "") {
  const actions = step.actions.map((each) =>
    h("li", `${sentence(each.kind)} ${each.target} to ${each.value} for ${each.minutes} min`),
  );
  confirmOrder({
    title: `Step ${number}: ${step.text}`,
    text: actions.length ? h("ul.preview", actions) : about,
    verb: { Done: "Mark done", Skip: "Skip step" }[verb] ?? verb,
    send: (order) => post(`incidents/${id}/steps/${number}`, { ...order, done: verb !== "Skip" }),
    done: `Step ${number} is settled`,
  });
}

/** @param {Api.Proposal} proposal */
export const inOrder = (proposal) => proposal.actions.toSorted((a, b) => a.at_s - b.at_s);

/**
 * @param {Api.Proposal} proposal
 * @param {Api.Action} action
 */
export function actionTime({ at, dispatched, dispatched_at }, action) {
  const due = ms(at) + 1000 * action.at_s;
  if (!dispatched) return due <= now() ? "At once" : when(due);
  return when(Math.max(due, ms(dispatched_at ?? at)));
}

/** @param {Api.Incident} incident */
export function approveProposal({ id, proposal }) {
  if (!proposal) return;
  const lines = inOrder(proposal).map((action) =>
    h("li", `${actionTime(proposal, action)}: ${instruction(action)}`),
  );
  confirmOrder({
    title: `Approve proposal ${proposal.number}`,
    text: [
      lines.length
        ? "Exactly these actions go out. An isolated valve stays shut until a person lifts it."
        : "It proposes to do nothing more.",
      lines.length > 0 && h("ul.preview", { tabindex: 0 }, lines),
      live.state.mode === "advisory" && "The mode is advisory, so the service sends no setpoints.",
    ],
    verb: "Approve",
    isGrave: true,
    send: (order) => post(`incidents/${id}/proposals/${proposal.number}/approval`, order),
    done: `Proposal ${proposal.number} is approved`,
  });
}

/** @param {Api.Incident} incident */
export function askForProposal({ id }) {
  confirmOrder({
    title: "Ask for a new proposal",
    text: "The sources are ranked and a response is planned again, from the present state.",
    verb: "Ask",
    send: (order) => post(`incidents/${id}/proposals`, order),
    done: "A new proposal is on its way",
  });
}

/** @param {Api.Incident} incident */
export function moveStage({ id, stage }) {
  const others = STAGES.filter((each) => each !== stage && each !== "closed");
  const next = others.find((each) => STAGES.indexOf(each) > STAGES.indexOf(stage)) ?? others.at(-1);
  confirmOrder({
    title: `Change the stage of incident ${id}`,
    text: `It is ${stage}. Steps that wait for a later stage start when it is reached.`,
    fields: [
      {
        name: "stage",
        label: "New stage",
        options: others.map((each) => [each, sentence(each)]),
        value: next,
      },
    ],
    verb: "Change stage",
    send: (order, values) =>
      put(`incidents/${id}/stage`, { ...order, stage: /** @type {typeof stage} */ (values.stage) }),
    done: "The stage is changed",
  });
}

/** @param {Api.Incident} incident */
export async function closeIncident({ id, trigger, steps }) {
  const closing = await get(`incidents/${id}/closing`).catch((error) => toast(messageOf(error)));
  if (!closing) return;
  const { standing, isolated, alarmed, unsampled } = closing;
  /** @param {Api.Step["do"]} kind */
  const isDone = (kind) => steps.some((step) => step.do === kind && step.state === "done");
  const mayReopen =
    isolated.length > 0 || trigger === "contamination" || (isDone("isolate") && !isDone("reopen"));
  const label = `Reopen the valves that it isolated${isolated.length ? `: ${isolated.join(", ")}` : ""}`;
  const hint = unsampled.length ? `First take clean samples at ${unsampled.join(", ")}.` : "";
  confirmOrder({
    title: `Close incident ${id}`,
    text: [
      standing.length ? "This still stands:" : "Nothing still stands.",
      standing.length > 0 &&
        h(
          "ul.preview",
          { tabindex: 0 },
          standing.map((line) => h("li", sentence(line))),
        ),
      "Its holds are lifted, and its open steps and tasks are dropped. A closed incident cannot be opened again.",
    ],
    fields: mayReopen ? [{ name: "reopen", type: "checkbox", label, hint }] : [],
    why:
      alarmed.length + unsampled.length
        ? { label: "Reason to close it all the same", required: true }
        : {},
    verb: "Close incident",
    isGrave: true,
    send: (order, { reopen }) =>
      put(`incidents/${id}/stage`, { ...order, stage: "closed", reopen: Boolean(reopen) }),
    done: `Incident ${id} is closed`,
  });
}
