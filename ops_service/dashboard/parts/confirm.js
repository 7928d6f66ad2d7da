// The second half of every order: a dialog that says what will happen, and sends it.
// It lies outside the live page, so no update touches it.

import { h, patch } from "../core/dom.js";
import { live, prefer, preference, toast } from "../core/store.js";
import { sentence } from "../core/units.js";
import { button, field, refusal, submitting } from "./widgets.js";

/**
 * `send(order, values)` makes the call: `order` has who asks and why, `values` the `fields`.
 * `why` may give the reason's field another label, or require it.
 * `helper` is a button that fills in the form, as `{ label, run(elements) }`.
 */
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
  const needsName = !live.session.caller.name;
  let problem = null;
  let isBusy = false;

  async function attempt(work) {
    if (isBusy) return;
    [isBusy, problem] = [true, null];
    draw();
    try {
      await work();
    } catch (error) {
      problem = error.message;
      if (!dialog.open) toast(`${title}: ${problem}`);
    }
    isBusy = false;
    draw();
  }

  async function submit({ by, why: reason, ...values }) {
    if (needsName) prefer("name", by);
    const answer = await send({ why: reason, ...(needsName && { by }) }, values);
    toast(sentence(done ?? (answer?.detail || "Done")));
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
    { name: "why", label: "Reason", maxlength: 1000, ...why },
    ...(needsName ? [name] : []),
  ];

  function draw() {
    const help = (event) => attempt(() => helper.run(event.target.form.elements));
    patch(
      dialog,
      h(
        "form",
        { onsubmit: submitting((values) => attempt(() => submit(values))), "aria-busy": isBusy },
        h("h2", title),
        [text].flat().map((each) => (typeof each === "string" ? each && h("p", each) : each)),
        inputs.map(field),
        helper && h("div", button(helper.label, help)),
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
  dialog.onclose = () => dialog.remove();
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
