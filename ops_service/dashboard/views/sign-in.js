// The page for someone who has not signed in.

import { messageOf, post } from "../core/api.js";
import { h } from "../core/dom.js";
import { change } from "../core/store.js";
import { connect } from "../core/stream.js";
import { field, refusal, submitting } from "../parts/widgets.js";

/** @import { Values } from "../parts/widgets.js" */

/** @type {{ problem: string | null, isBusy: boolean }} */
const own = { problem: null, isBusy: false };

/**
 * @param {Values} credentials
 * @param {HTMLFormElement} form
 */
async function signIn({ name, password }, form) {
  if (own.isBusy) return;
  change(own, { problem: null, isBusy: true });
  try {
    await post("session", { name, password });
    await connect();
  } catch (error) {
    own.problem = messageOf(error);
    /** @type {HTMLInputElement} */ (form.elements.namedItem("password")).select();
  }
  change(own, { isBusy: false });
}

export function signInView() {
  document.title = "Sign in · waterops";
  return h(
    "main.sign-in",
    h(
      "form.card",
      { onsubmit: submitting(signIn) },
      h("h1", h("img", { src: "icon.svg", alt: "", width: 22, height: 22 }), "waterops"),
      h("p.quiet", "Sign in to the control room."),
      field({
        name: "name",
        label: "Name",
        required: true,
        maxlength: 60,
        autocomplete: "username",
        autocapitalize: "none",
        autofocus: true,
      }),
      field({
        name: "password",
        label: "Password",
        type: "password",
        required: true,
        autocomplete: "current-password",
      }),
      refusal(own.problem),
      h("button.primary", { type: "submit", "aria-disabled": own.isBusy }, "Sign in"),
    ),
  );
}
