// Keeps the page usable from the keyboard while it changes under the focus.

const SCROLLERS = "main, .scroll, .card > .body, .boxes";
/** @type {HTMLElement[]} The element that last had the focus, and those around it. */
let trail = [];

addEventListener("focusin", ({ target }) => {
  if (!(target instanceof HTMLElement) || !target.closest("#app")) return;
  trail = [];
  for (let each = /** @type {HTMLElement | null} */ (target); each; each = each.parentElement)
    trail.push(each);
});
addEventListener("pointerdown", ({ target }) => {
  if (target instanceof Element && target.closest("#app")) trail = [];
});

/**
 * An order often disables or removes its own button. The focus then goes to the row or the card
 * around it, and not to another button, which the next key would press.
 */
export function keepFocus() {
  const [last, active] = [trail[0], document.activeElement];
  if (!last || (last.isConnected && !last.matches(":disabled"))) return;
  if ((active !== document.body && active !== last) || document.querySelector("dialog")) return;
  const around = trail.find((each) => each.isConnected && each.matches("tr, li, section, .banner"));
  const next = around ?? document.querySelector("main");
  if (next && !next.hasAttribute("tabindex")) next.tabIndex = -1;
  next?.focus({ preventScroll: true });
}

/** What scrolls must take the focus, or the arrow keys cannot move it. */
export function exposeScrollers() {
  const all = /** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll(SCROLLERS));
  for (const each of all) {
    const overflows = each.scrollHeight > each.clientHeight || each.scrollWidth > each.clientWidth;
    if (overflows && each.tabIndex < 0) each.tabIndex = 0;
    else if (!overflows && each.tabIndex === 0) each.tabIndex = -1;
  }
}
