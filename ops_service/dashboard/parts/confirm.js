// The second half of every order: a dialog that says what will happen, and sends it.
// It lies outside the live page, so no update touches it.

import { messageOf } from "../core/api.js";
import { h, patch } from "../core/dom.js";
import { live, prefer, preference, redraw, toast } from "../core/store.js";
import { sentence } from "../core/units.js";
import { button, field, refusal, submitting } from "./widgets.js";

/** @import { Child } from "../core/dom.js" */
/** @import { Field, Values } from "./widgets.js" */

/** @typedef {Record<string, { value: string }>} Controls A form's inputs, by name. */

/**
 * @typedef {object} Confirmation
 * @property {string} title
 * @property {Child} [text] Each string is a paragraph.
 * @property {Field[]} [fields]
 * @property {Partial<Field> | false} [why] Relabels the reason's field, requires it or drops it.
 * @property {string} verb
 * @property {(order: Api.Order, values: Values) => Promise<unknown>} send Makes the call. `order`
 *   has who asks and why, and `values` what is in the `fields`.
 * @property {string} [done] What to say afterwards, in place of the answer's `detail`.
 * @property {{ label: string, run: (controls: Controls) => Promise<void> } | false} [helper]
 *   A button that fills in the form.
 * @property {boolean} [isGrave]
 */

/** @param {Confirmation} confirmation */
export function confirmOrder({
  title,
  text,
  fields = [],
  why = {},
  verb,
  send,
  done,
  helper,
  isGrave,
}) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  const needsName = !live.session.caller?.name;
  /** @type {string | null} */
  let problem = null;
  let isBusy = false;

  /** @param {() => Promise<void>} work */
  async function attempt(work) {
    if (isBusy) return;
    [isBusy, problem] = [true, null];
    draw();
    try {
      await work();
    } catch (error) {
      problem = messageOf(error);
      if (!dialog.open) toast(`${title}: ${problem}`);
    }
    isBusy = false;
    draw();
  }

  /** @param {Values} form */
  async function submit({ by, why: reason, ...values }) {
    if (needsName) prefer("name", by);
    const answer = await send({ why: reason, ...(needsName && { by }) }, values);
    const accepted = /** @type {Partial<Api.Accepted> | null} */ (answer);
    toast(sentence(done ?? (accepted?.detail || "Done")));
    dialog.close();
  }

  const name = {
    name: "by",
    label: "Your name",
    required: true,
    maxlength: 100,
    value: preference("name"),
  };
  const inputs = [
    ...fields,
    ...(why ? [{ name: "why", label: "Reason", maxlength: 1000, ...why }] : []),
    ...(needsName ? [name] : []),
  ];

  function draw() {
    const controls = () =>
      /** @type {Controls} */ (/** @type {unknown} */ (dialog.querySelector("form")?.elements));
    patch(
      dialog,
      h(
        "form",
        { onsubmit: submitting((values) => attempt(() => submit(values))), "aria-busy": isBusy },
        h("h2", title),
        [text].flat().map((each) => (typeof each === "string" ? each && h("p", each) : each)),
        inputs.map(field),
        helper &&
          h(
            "div",
            button(helper.label, () => attempt(() => helper.run(controls()))),
          ),
        refusal(problem),
        h(
          "footer",
          button("Cancel", () => dialog.close()),
          h(
            "button",
            { type: "submit", class: isGrave ? "grave" : "primary", "aria-disabled": isBusy },
            verb,
          ),
        ),
      ),
    );
  }

  dialog.setAttribute("aria-label", title);
  dialog.onclose = () => {
    dialog.remove();
    redraw();
  };
  draw();
  dialog.showModal();
}

export const DURATIONS = [
  [15, "15 minutes"],
  [30, "30 minutes"],
  [60, "1 hour"],
  [120, "2 hours"],
  [240, "4 hours"],
  [480, "8 hours"],
  [1440, "24 hours"],
];
