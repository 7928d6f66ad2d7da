// A leak in words, and what crews and responders say of it.

import { get, post } from "../core/api.js";
import { address, live } from "../core/store.js";
import { amount, percent } from "../core/units.js";
import { confirmOrder } from "./confirm.js";

/** @import { Controls } from "./confirm.js" */

const ENDINGS = {
  repaired: "Repaired",
  gone: "Stopped, by the readings",
  dismissed: "No leak",
  withdrawn: "Not borne out",
};

/** @param {Api.LeakView} leak */
export function leakState({ ending, shut_links, pipe }) {
  if (ending) return `${ENDINGS[ending]}${shut_links.length ? "; still shut off" : ""}`;
  return shut_links.length ? "Shut off" : pipe ? "Found by a crew" : "Suspected";
}

/** @param {Api.LeakView} leak */
export function leakPlace({ pipe, area, district, zone }) {
  if (pipe) return `Pipe ${pipe}`;
  if (area) return `Near pipe ${area.pipe}, ${percent(area.probability)} chance`;
  return (district ?? zone) ? `Somewhere in ${district ?? zone}` : "Not known";
}

/** @param {Api.LeakView} leak */
export const leakSize = ({ size_lps, grew_until }) =>
  size_lps === null ? "Not known" : `${amount(size_lps, "flow")}${grew_until ? ", grown" : ""}`;

function simulatedCrew() {
  /** @param {Controls} controls */
  async function run({ pipe, result }) {
    const heard = await get("demo/listening", { pipe: pipe.value.trim() });
    pipe.value = heard.pipe;
    result.value = heard.found ? "found" : "nothing";
  }
  return live.site.is_demo && { label: "Fill in from the simulated plant", run };
}

/**
 * @param {number} id
 * @param {string | null} [pipe]
 */
export function reportListening(id, pipe) {
  const options = [
    ["nothing", "Nothing heard"],
    ["found", "The leak is on this pipe"],
  ];
  confirmOrder({
    title: `A crew's finding on leak ${id}`,
    text: "Hearing nothing moves the search on. Finding it brings the shutdown for that pipe.",
    fields: [
      { name: "pipe", label: "Pipe", required: true, maxlength: 200, value: pipe ?? "" },
      { name: "result", label: "Finding", options },
    ],
    why: { label: "Note" },
    helper: simulatedCrew(),
    verb: "Add finding",
    send: (order, values) =>
      post(`leaks/${id}/findings`, {
        ...order,
        pipe: values.pipe.trim(),
        found: values.result === "found",
      }),
    done: "The finding is added",
  });
}

/**
 * @param {Api.LeakView} leak
 * @param {string} valve
 */
export function reportStuck({ id }, valve) {
  confirmOrder({
    title: `Valve ${valve} will not shut`,
    text: "The shutdown then reaches to the next valves. It has to be approved and announced again.",
    why: { label: "Note" },
    verb: "Widen the shutdown",
    send: (order) => post(`leaks/${id}/stuck-valves`, { ...order, valve }),
    done: "A wider shutdown is being worked out",
  });
}

/** @param {Api.LeakView} leak */
export function endLeak({ id }) {
  const options = [
    ["repaired", "It is repaired"],
    ["dismissed", "It is no leak, and counts as no loss"],
  ];
  confirmOrder({
    title: `End leak ${id}`,
    text: "The twin and the plans no longer count it. Valves that are shut for it stay shut.",
    fields: [{ name: "ending", label: "Why", options }],
    why: { label: "Note" },
    verb: "End leak",
    send: (order, { ending }) =>
      post(`leaks/${id}/ending`, {
        ...order,
        ending: /** @type {Api.EndingOrder["ending"]} */ (ending),
      }),
    done: `Leak ${id} has ended`,
  });
}

/** @param {Api.LeakView} leak */
export function openIncidentFor({ id }) {
  confirmOrder({
    title: `Open an incident for leak ${id}`,
    text: "Its playbook starts at once, and sends a crew to find the leak.",
    verb: "Open incident",
    async send(order) {
      const incident = await post("incidents", { ...order, trigger: "burst", leak_id: id });
      location.assign(address("incidents", { id: incident.id }));
    },
    done: "The incident is open",
  });
}
