// Building the page. Text only ever becomes text nodes, so markup from the wire stays text.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

// Make a node's children like the given ones. Those that can stay do, with their focus and scroll.
function patch(parent, wanted) {
  const keyed = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const keys = new Set(wanted.map((node) => node.dataset?.key));
  for (const [key, child] of keyed) if (key && !keys.has(key)) child.remove();
  wanted.forEach((node, index) => {
    const key = node.dataset?.key, here = parent.childNodes[index] ?? null;
    const old = key ? keyed.get(key) : !here?.dataset?.key && here;
    if (!old || old.nodeName !== node.nodeName) return parent.insertBefore(node, here);
    if (old !== here) parent.insertBefore(old, here);
    if (old.isEqualNode(node)) return;
    if (old.nodeType === Node.TEXT_NODE) return (old.data = node.data);
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    patch(old, [...node.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

const shown = new Map();

// Only what has changed is redrawn, so that a click or a selection elsewhere in the part survives.
export function fill(id, data, draw) {
  const key = JSON.stringify(data);
  if (shown.get(id) === key) return;
  shown.set(id, key);
  patch(document.getElementById(id), [...element("div", "", draw(data)).childNodes]);
}

// A node with a key is never made into one with another key. Keys are unique among siblings.
export function withKey(key, node) {
  node.dataset.key = key;
  return node;
}

export const number = (value) => value.toLocaleString("en");
export const percent = (value) => `${+(value * 100).toPrecision(3)}%`;

export const byId = (id) => document.getElementById(id);
export const empty = (text) => element("p", "empty", text);
export const faint = (...parts) => element("div", "faint", ...parts);
export const spread = (left, right) => element("div", "spread", element("span", "", left), right);
export const clock = (time) => element("small", "", time ? new Date(time).toLocaleTimeString("en-GB") : "");

export function age(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// On a narrow screen there is no row of heads, and each cell shows its own.
export function table(heads, rows) {
  const cell = (content, column) => {
    const node = element("td", "", content);
    node.dataset.head = heads[column];
    return node;
  };
  return element("table", "",
    element("tr", "heads", heads.map((head) => element("th", "", head))),
    rows.map((cells) => element("tr", "", cells.map(cell))));
}

// Scroll a box so that one of its parts, if there is any, is in the middle. The page stays where it is.
export function centre(box, part) {
  if (!part) return;
  const [outer, inner] = [box, part].map((node) => node.getBoundingClientRect());
  box.scrollBy(inner.x + inner.width / 2 - outer.x - outer.width / 2, inner.y + inner.height / 2 - outer.y - outer.height / 2);
}

export function shape(tag, className, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  if (className) node.setAttribute("class", className);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat());
  return node;
}
