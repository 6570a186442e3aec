// Building the page. Text only ever becomes text nodes, so markup from the wire stays text.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

const shown = new Map();

// Redraw a part only when its data has changed, so that a selection in it survives.
export function fill(id, data, draw) {
  const key = JSON.stringify(data);
  if (shown.get(id) === key) return;
  shown.set(id, key);
  document.getElementById(id).replaceChildren(...[draw(data)].flat());
}

export const number = (value) => value.toLocaleString("en");
export const percent = (value) => `${+(value * 100).toPrecision(3)}%`;
