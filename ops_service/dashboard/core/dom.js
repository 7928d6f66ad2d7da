// Views describe the page with `h`, and `patch` changes only what differs from the last time.
// Elements so outlive a live update, with their focus, typed text and scroll position.
// Strings only ever become text nodes.

/** @typedef {Description | string | number | false | null | undefined | Children} Child */
/** @typedef {{ [k: number]: Child, flat: unknown }} Children An array, nested to any depth. */
/** @typedef {Event & { target: HTMLInputElement }} FieldEvent */

/**
 * @typedef {object} KnownAttributes
 * @property {string | number} [key]
 * @property {string | false | null} [class]
 * @property {Partial<CSSStyleDeclaration>} [style]
 * @property {(element: HTMLElement) => void} [hook]
 * @property {(event: FieldEvent) => void} [oninput]
 * @property {(event: FieldEvent) => void} [onchange]
 */
/** @typedef {KnownAttributes & Record<string, unknown>} Attributes */

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = new Set(["value", "checked"]);
/** @type {WeakMap<Node, Description>} */
const described = new WeakMap();

/**
 * Describes an element: `h("td.number", { title }, child, ...)`. The attributes may be left out.
 * `key` tells siblings apart, `style` is an object, and `hook(element)` runs after each patch.
 * An element with a hook looks after its own children.
 * @param {string} selector
 * @param {[first?: Attributes | Child, ...others: Child[]]} rest
 */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const given = /** @type {Attributes} */ (rest[0]?.constructor === Object ? rest.shift() : {});
  const { key, hook, ...attributes } = given;
  attributes.class = [...classes, given.class].filter(Boolean).join(" ") || null;
  return new Description(tag, key ?? selector, attributes, flatten(rest), hook);
}

class Description {
  /**
   * @param {string} tag
   * @param {string | number} key
   * @param {Attributes} attributes
   * @param {(Description | string)[]} children
   * @param {Attributes["hook"]} hook
   */
  constructor(tag, key, attributes, children, hook) {
    this.tag = tag;
    this.identity = `${tag} ${key}`;
    this.attributes = attributes;
    this.children = children;
    this.hook = hook;
  }
}

/** @param {unknown[]} children */
function flatten(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Description ? child : String(child)));
}

/**
 * @param {Element} parent
 * @param {Child[]} children
 */
export function patch(parent, ...children) {
  /** @type {(() => void)[]} */
  const hooks = [];
  patchChildren(parent, flatten(children), hooks);
  for (const run of hooks) run();
}

/**
 * @param {Element} parent
 * @param {(Description | string)[]} children
 * @param {(() => void)[]} hooks
 */
function patchChildren(parent, children, hooks) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes) {
    const identity = described.get(node)?.identity ?? "text";
    if (!spare.has(identity)) spare.set(identity, []);
    spare.get(identity)?.push(node);
  }
  const nodes = children.map((child) => {
    const identity = child instanceof Description ? child.identity : "text";
    const node = spare.get(identity)?.shift() ?? create(parent, child);
    if (child instanceof Description) update(/** @type {HTMLElement} */ (node), child, hooks);
    else if (node.nodeValue !== child) node.nodeValue = child;
    return node;
  });
  for (const left of spare.values()) for (const node of left) node.remove();
  arrange(parent, nodes);
}

/**
 * Moving an element blurs it, so the others move around the one with the focus.
 * @param {Element} parent
 * @param {ChildNode[]} nodes
 */
function arrange(parent, nodes) {
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * @param {Element} parent
 * @param {Description | string} child
 */
function create(parent, child) {
  if (!(child instanceof Description)) return document.createTextNode(child);
  const isDrawn = child.tag === "svg" || parent.namespaceURI === SVG;
  return isDrawn ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

/**
 * @param {HTMLElement} element
 * @param {Description} description
 * @param {(() => void)[]} hooks
 */
function update(element, description, hooks) {
  const before = described.get(element)?.attributes ?? {};
  const { attributes, children, hook } = description;
  described.set(element, description);
  if (hook) hooks.push(() => hook(element));
  else patchChildren(element, children, hooks);
  const names = Object.keys({ ...before, ...attributes });
  // A field's value comes last, since its type and range bear on it.
  for (const name of names.sort((a, b) => Number(PROPERTIES.has(a)) - Number(PROPERTIES.has(b)))) {
    if (attributes[name] !== before[name]) set(element, name, attributes[name]);
  }
}

/**
 * @param {HTMLElement} element
 * @param {string} name
 * @param {unknown} value
 */
function set(element, name, value) {
  if (name.startsWith("on")) Reflect.set(element, name, value ?? null);
  else if (name === "style") Object.assign(element.style, value);
  else if (PROPERTIES.has(name)) {
    if (Reflect.get(element, name) !== value) Reflect.set(element, name, value ?? "");
  } else if (value == null || (value === false && !name.startsWith("aria-"))) {
    element.removeAttribute(name);
  } else element.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : `${value}`);
}
