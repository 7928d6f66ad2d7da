// Builds page elements. Text always goes in as text, never as markup.

const SVG_TAGS = new Set(["svg", "rect", "line", "polyline", "text"]);

export function make(tag, attributes = {}, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export function fill(id, ...children) {
  document.getElementById(id).replaceChildren(...children);
}
