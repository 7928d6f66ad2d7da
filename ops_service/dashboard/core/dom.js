// Views describe the page with `h`, and `patch` changes only what differs from the last time.
// Elements so outlive a live update, with their focus, typed text and scroll position.
// Strings only ever become text nodes.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = new Set(["value", "checked"]);
const described = new WeakMap();

/**
 * Describes an element: `h("td.number", { title }, child, ...)`. The attributes may be left out.
 * `key` tells siblings apart, `style` is an object, and `hook(element)` runs after each patch.
 * An element with a hook looks after its own children.
 */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const given = rest[0]?.constructor === Object ? rest.shift() : {};
  const { key, hook, ...attributes } = given;
  attributes.class = [...classes, given.class].filter(Boolean).join(" ") || null;
  return new Description(tag, key ?? selector, attributes, flatten(rest), hook);
}

class Description {
  constructor(tag, key, attributes, children, hook) {
    Object.assign(this, { tag, identity: `${tag} ${key}`, attributes, children, hook });
  }
}

function flatten(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Description ? child : String(child)));
}

export function patch(parent, ...children) {
  const hooks = [];
  patchChildren(parent, flatten(children), hooks);
  for (const run of hooks) run();
}

function patchChildren(parent, children, hooks) {
  const spare = new Map();
  for (const node of parent.childNodes) {
    const identity = described.get(node)?.identity ?? "text";
    if (!spare.has(identity)) spare.set(identity, []);
    spare.get(identity).push(node);
  }
  const nodes = children.map((child) => {
    const node = spare.get(child.identity ?? "text")?.shift() ?? create(parent, child);
    if (child instanceof Description) update(node, child, hooks);
    else if (node.data !== child) node.data = child;
    return node;
  });
  for (const left of spare.values()) for (const node of left) node.remove();
  arrange(parent, nodes);
}

/** Moving an element blurs it, so the others move around the one with the focus. */
function arrange(parent, nodes) {
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function create(parent, child) {
  if (!(child instanceof Description)) return document.createTextNode(child);
  const isDrawn = child.tag === "svg" || parent.namespaceURI === SVG;
  return isDrawn ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(element, description, hooks) {
  const before = described.get(element)?.attributes ?? {};
  const { attributes, children, hook } = description;
  described.set(element, description);
  if (hook) hooks.push(() => hook(element));
  else patchChildren(element, children, hooks);
  const names = Object.keys({ ...before, ...attributes });
  // A field's value comes last, since its type and range bear on it.
  for (const name of names.sort((a, b) => PROPERTIES.has(a) - PROPERTIES.has(b))) {
    if (attributes[name] !== before[name]) set(element, name, attributes[name]);
  }
}

function set(element, name, value) {
  if (name.startsWith("on")) element[name] = value ?? null;
  else if (name === "style") Object.assign(element.style, value);
  else if (PROPERTIES.has(name)) {
    if (element[name] !== value) element[name] = value ?? "";
  } else if (value == null || (value === false && !name.startsWith("aria-"))) {
    element.removeAttribute(name);
  } else element.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : value);
}
