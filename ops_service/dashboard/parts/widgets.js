// The small pieces that every view is built from.

import { h } from "../core/dom.js";
import { change, whyNoOrders } from "../core/store.js";
import { matcher, sentence } from "../core/units.js";

/** @import { Attributes, Child } from "../core/dom.js" */

/** @typedef {string | false | null | undefined} Tone A priority or another look, if any. */
/** @typedef {string | false | 0 | null | undefined} Reason Words, or nothing. */
/** @typedef {{ key: string | number, cells: Child[], tone?: Tone }} Row */
/** @typedef {(string | number)[]} Option A value and its label. */
/** @typedef {Record<string, string>} Values What a form holds, by the names of its fields. */
/** @typedef {{ label: string, name?: string, hint?: string, options?: Option[] }} Labelled */
/** @typedef {Attributes & Labelled} Field */

/**
 * `tools` go beside the title, and `size` holds the classes that place it in the grid.
 * @param {string} title
 * @param {{ size?: string, tools?: Child, key?: string }} options
 * @param {Child[]} body
 */
export function card(title, { size = "", tools, key = title }, ...body) {
  return h(
    "section.card",
    { class: size, key, "aria-label": title },
    h("header", h("h2", title), h("div.tools", tools)),
    h("div.body", body),
  );
}

/**
 * @param {string} label
 * @param {Child} value
 * @param {Child} detail
 * @param {Tone} [tone]
 */
export function tile(label, value, detail, tone) {
  return h(
    "div.tile",
    { class: tone, key: label },
    h("span.label", label),
    h("strong", tone && shape(tone), value),
    h("span.detail", detail),
  );
}

/**
 * A heading that starts with # is over numbers, and one in brackets is only read out.
 * @param {string[]} headings
 * @param {Row[]} rows
 * @param {string} none
 */
export function table(headings, rows, none = "None.") {
  if (!rows.length) return empty(none);
  /** @param {number} k */
  const kind = (k) => ({ "#": "number", "(": "buttons" })[headings[k][0]];
  /** @param {string} text @param {number} k */
  const heading = (text, k) =>
    h(
      "th",
      { scope: "col", class: kind(k) },
      text[0] === "(" ? h("span.unseen", text.slice(1, -1)) : text.replace(/^#/, ""),
    );
  /** @param {Row} row */
  const line = ({ key, cells, tone }) =>
    h(
      "tr",
      { key, class: tone },
      cells.map((cell, k) =>
        h(
          "td",
          {
            class: kind(k),
            "data-label": kind(k) === "buttons" ? null : headings[k].replace(/^#/, ""),
          },
          cell,
        ),
      ),
    );
  return h(
    "div.scroll",
    h("table", h("thead", h("tr", headings.map(heading))), h("tbody", rows.map(line))),
  );
}

/**
 * @param {Row["key"]} key
 * @param {Child[]} cells
 * @param {Tone} [tone]
 * @returns {Row}
 */
export const row = (key, cells, tone) => ({ key, cells, tone });

/** @param {string} text */
export const empty = (text) => h("p.empty", text);

/** @param {Child[]} text */
export const quiet = (...text) => h("span.quiet", text);

/** @param {Child[]} text */
export const below = (...text) => h("small.below", text);

/**
 * @param {string} href
 * @param {Child[]} text
 */
export const link = (href, ...text) => h("a", { href }, text);

/**
 * Each priority has a shape of its own, so that colour is never the only sign.
 * @param {string} tone
 */
export const shape = (tone) => h("i.shape", { class: tone, "aria-hidden": true });

/**
 * @param {string} tone
 * @param {Child[]} text
 */
export const flag = (tone, ...text) =>
  h("span.flag", { class: tone }, shape(tone), h("span", text));

/** @param {string | null | undefined} text */
export const refusal = (text) =>
  text && h("p.refusal", { role: "alert" }, flag("high", sentence(text)));

/**
 * @param {{ error: string | null }} remote
 * @param {string} text
 */
export const waiting = (remote, text = "Loading…") => refusal(remote.error) || empty(text);

/** @param {([name: string, value: Child] | false | null | undefined)[]} pairs */
export function facts(pairs) {
  return h(
    "dl.facts",
    pairs
      .filter((pair) => Array.isArray(pair))
      .map(([name, value]) => h("div", { key: name }, h("dt", name), h("dd", value))),
  );
}

/** @param {number} share */
export function meter(share) {
  const width = `${100 * Math.min(Math.max(share, 0), 1)}%`;
  return h("span.meter", { "aria-hidden": true }, h("span", { style: { width } }));
}

/**
 * @param {string} label
 * @param {((event: MouseEvent) => void) | null} onclick
 * @param {Attributes} more
 */
export function button(label, onclick, more = {}) {
  return h("button", { type: "button", key: label, onclick, ...more }, label);
}

/**
 * A button that leads to an order. `unless` is the reason why it cannot be given now.
 * @param {string} label
 * @param {(() => void) | null} onclick
 * @param {Attributes & { unless?: Reason, look?: string }} [options]
 */
export function orderButton(label, onclick, { unless, look, ...more } = {}) {
  const reason = whyNoOrders() || unless || null;
  return button(label, onclick, {
    class: `order ${look ?? ""}`,
    disabled: Boolean(reason),
    title: reason,
    ...more,
  });
}

/**
 * One of a few, each as `[value, label]`.
 * @template {string | number} T
 * @param {string} name
 * @param {[value: T, label: string][]} options
 * @param {T | null} chosen
 * @param {(value: T) => void} choose
 */
export function choice(name, options, chosen, choose) {
  return h(
    "div.choice",
    { role: "group", "aria-label": name, key: name },
    options.map(([value, label]) =>
      button(label, () => choose(value), { "aria-pressed": value === chosen }),
    ),
  );
}

/**
 * A labelled input; with `rows`, one of several lines; with `options`, a list to pick from.
 * @param {Field} field
 */
export function field({ label, hint, options, ...attributes }) {
  const input = options
    ? h(
        "select",
        attributes,
        options.map(([value, text]) => h("option", { value, key: value }, text)),
      )
    : h(attributes.rows ? "textarea" : "input", { autocomplete: "off", ...attributes });
  const isBox = attributes.type === "checkbox";
  return h(
    "div.field",
    { key: attributes.name ?? label, class: isBox && "box" },
    h("label", h("span", label), input),
    hint && h("small", hint),
  );
}

/**
 * Makes fields that show a view's own state, and change it as they are typed in.
 * @template {Record<string, unknown>} T
 * @param {T} own
 * @returns {(name: keyof T & string, label: string, more: Partial<Field>) => Child}
 */
export const fieldsOf = (own) => (name, label, more) =>
  field({
    name,
    label,
    value: own[name],
    oninput: (event) => change(own, /** @type {Partial<T>} */ ({ [name]: event.target.value })),
    ...more,
  });

/**
 * The first few names that hold what has been typed, for an input's `list`.
 * @param {string} id
 * @param {string[]} names
 * @param {string} typed
 */
export function suggestions(id, names, typed) {
  const matches = matcher(typed);
  const found = names.filter((name) => matches(name)).slice(0, 30);
  return h(
    "datalist",
    { id, key: id },
    found.map((value) => h("option", { value, key: value })),
  );
}

/**
 * @param {(values: Values, form: HTMLFormElement) => void} take
 * @returns {(event: SubmitEvent) => void}
 */
export function submitting(take) {
  return (event) => {
    event.preventDefault();
    const form = /** @type {HTMLFormElement} */ (event.target);
    take(/** @type {Values} */ (Object.fromEntries(new FormData(form))), form);
  };
}
