// A spec's state machine, from the geometry that picture.py gives, with traffic shown on it.

import { centre, element, empty, number, shape } from "./dom.js";

const HEAD = 26, LINE = 22;
// Below this scale the labels are too small to read, so the picture scrolls instead.
const LEGIBLE = 0.75;

const box = (className, { x, y, width, height }, rx) => shape("rect", className, { x, y, width, height, rx });
const moved = (x, y) => ({ transform: `translate(${x} ${y})` });
// Whatever the font, a text takes the width that was kept for it.
const words = (className, text, x, y, width) =>
  shape("text", className, { x, y: y + 4, textLength: width, lengthAdjust: "spacingAndGlyphs" }, text);
const warningSign = (x, y) =>
  shape("g", "p-sign", moved(x, y), shape("path", "", { d: "M0-7 7 5H-7Z" }), shape("path", "p-ink", { d: "M0-3V1M0 2.2V3.8" }));
const violationSign = (x, y) =>
  shape("g", "p-cross", moved(x, y), shape("circle", "", { r: 9 }), shape("path", "p-ink", { d: "M-4-4 4 4M4-4-4 4" }));

function drawLabel(label) {
  const { x, y, width, height } = label;
  return shape("g", "p-label", {}, shape("title"),
    box("", label, label.sender === "server" ? height / 2 : 2),
    words("", label.text, x + 4, y + height / 2, width - 8),
    warningSign(x + width - 3, y - 1));
}

function drawArrow({ curve, tip }) {
  const [x, y] = curve.at(-1);
  const degrees = Math.atan2(tip[1] - y, tip[0] - x) * 180 / Math.PI;
  return shape("g", "p-arrow", {}, shape("title"),
    shape("path", "p-line", { d: `M${curve[0]}C${curve.slice(1).join(" ")}` }),
    shape("path", "p-tip", { d: "M12 0-1 7V-7Z", transform: `translate(${x} ${y}) rotate(${degrees})` }));
}

// The drawing, and its parts that traffic changes, each as [its geometry, its node].
function draw(layout) {
  const parts = { labels: [], arrows: [], states: [] };
  const kept = (list, part, node) => { list.push([part, node]); return node; };
  const state = (part) => kept(parts.states, part,
    shape("g", "p-state", {}, box("", part, 6), violationSign(part.x + part.width, part.y)));
  const card = (part) => shape("g", "p-card", moved(part.x, part.y),
    box("p-body", { ...part, x: 0, y: 0 }, 6),
    shape("path", "p-head", { d: `M1 ${HEAD}V6q0-5 5-5H${part.width - 6}q5 0 5 5V${HEAD}Z` }),
    part.dividers.map(([x, y]) => shape("path", "p-divider", { d: `M${x} ${y}H${part.width - 1}` })),
    part.texts.map(({ kind, text, x, y, width }) => words(`p-${kind}`, text, x, y + LINE / 2, width)),
    part.labels.map((label) => kept(parts.labels, label, drawLabel(label))),
    part.states.map(state));
  const { start, end, width, height } = layout;
  const svg = shape("svg", "p-drawing", { viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": "The spec's state machine" },
    layout.arrows.map((arrow) => kept(parts.arrows, arrow, drawArrow(arrow))),
    box("p-start", start, start.width / 2),
    layout.cards.map(card),
    end ? [box("p-end", end, end.height / 2), words("p-name", "end", end.x + end.width / 2 - 10.5, end.y + end.height / 2, 21),
      state({ ...end, name: "end" })] : []);
  return [svg, parts];
}

function legend() {
  const sample = (width, ...children) => shape("svg", "", { viewBox: `0 0 ${width} 24`, width, height: 24 }, ...children);
  const label = (className, sender) => sample(32, shape("g", `p-label ${className}`, {},
    box("", { x: 1, y: 6, width: 24, height: 14 }, sender === "server" ? 7 : 2), warningSign(23, 7)));
  const arrow = drawArrow({ curve: [[0, 12], [8, 12], [12, 12], [18, 12]], tip: [30, 12] });
  arrow.style.setProperty("--weight", 0.7);
  const entry = (className, ...children) => element("span", className, children);
  return element("div", "p-legend",
    entry("", label("", "client"), "from the client"),
    entry("", label("", "server"), "from the server"),
    entry("", element("b", "", "›"), "then"),
    entry("", element("b", "", "↺"), "back to the top of the box"),
    entry("", sample(32, arrow), "thicker or stronger: more traffic"),
    entry("", label("p-never"), "never taken"),
    entry("", label("p-warned"), "warned about"),
    entry("p-of-conversation", label("p-lit"), "this conversation"),
    entry("p-of-conversation", sample(24, violationSign(11, 12)), "its violation"));
}

// The box in which the drawing scrolls, and the buttons that zoom it.
function frame(svg, layout) {
  const pane = element("div", "p-pane", svg);
  pane.tabIndex = 0;
  const resize = (width, least, most) => Object.assign(svg.style, { width, minWidth: least, maxWidth: most });
  const natural = `${layout.width}px`;
  const zoom = (factor) => {
    const before = svg.getBoundingClientRect().width;
    const after = Math.min(Math.max(before * factor, Math.min(before, 200)), 3 * layout.width);
    const [x, y] = [pane.scrollLeft + pane.clientWidth / 2, pane.scrollTop + pane.clientHeight / 2];
    resize(`${after}px`, "0", "none");
    pane.scrollTo(x * after / before - pane.clientWidth / 2, y * after / before - pane.clientHeight / 2);
  };
  const button = (text, name, act) => {
    const node = element("button", "", text);
    Object.assign(node, { type: "button", title: name, ariaLabel: name, onclick: act });
    return node;
  };
  resize("100%", `${layout.width * LEGIBLE}px`, natural);
  // Once it has a size, scroll to the violation, or else to where conversations start.
  const observer = new ResizeObserver(() => {
    if (!pane.clientWidth) return;
    observer.disconnect();
    centre(pane, svg.querySelector(".p-broken") ?? svg.querySelector(".p-start"));
  });
  observer.observe(pane);
  return [pane, element("div", "p-zoom",
    button("−", "Zoom out", () => zoom(1 / 1.25)),
    button("+", "Zoom in", () => zoom(1.25)),
    button("Fit", "Fit to the width", () => resize("100%", "0", natural)))];
}

const times = (count) => count ? `taken ${count === 1 ? "once" : `${number(count)} times`}` : "never taken";

function paint({ labels, arrows, states }, totals, warned, conversation) {
  const messages = conversation?.messages ?? [];
  const lit = new Set(messages.filter((message) => !message.violation).map((message) => message.branch));
  const violations = (conversation?.events ?? []).filter(({ event }) => event === "violation");
  const broken = new Set([...violations.map((event) => event.choice),
    ...messages.filter((message) => message.violation).map((message) => message.state)]);
  const count = (part) => part.branches.reduce((sum, id) => sum + (totals[id] ?? 0), 0);
  const most = Math.max(1, ...[...labels, ...arrows].map(([part]) => count(part)));
  const warnedIds = new Set(warned);
  for (const [part] of labels) {
    if (part.latencies.some((id) => warnedIds.has(id))) warnedIds.add(part.branches[0]);
  }
  for (const [part, node] of [...labels, ...arrows]) {
    const taken = count(part), isStart = !part.branches.length;
    const isWarned = part.branches.some((id) => warnedIds.has(id));
    node.classList.toggle("p-never", !taken && !isStart);
    node.classList.toggle("p-warned", isWarned);
    node.classList.toggle("p-lit", isStart ? messages.length > 0 : part.branches.some((id) => lit.has(id)));
    node.style.setProperty("--weight", Math.sqrt(taken / most).toFixed(2));
    const title = isStart ? "the start" : `${part.title}\n${times(taken)}${isWarned ? ", warned about" : ""}`;
    if (node.firstChild.textContent !== title) node.firstChild.textContent = title;
  }
  for (const [{ name }, node] of states) node.classList.toggle("p-broken", broken.has(name));
}

// An element with a method update({totals, warned, conversation}), which keeps scroll and zoom.
export function pictureView(layout, traffic = {}) {
  const rules = layout.rules?.length > 0 &&
    element("p", "p-rules", "In every state: ", layout.rules.map((rule) => element("code", "", rule)));
  if (layout.problem) return Object.assign(element("div", "picture", empty(layout.problem), rules), { update() {} });

  const [svg, parts] = draw(layout);
  const [pane, buttons] = frame(svg, layout);
  const outdated = element("p", "p-note", "This conversation ran under another version of the spec, so its path is not shown.");
  // A touch screen has no hover, so a tap shows the same text.
  const detail = element("p", "p-detail");
  let tapped = null;
  const showDetail = () => {
    const text = tapped?.firstChild.textContent ?? "";
    if (detail.textContent !== text) detail.textContent = text;
  };
  svg.addEventListener("click", ({ target }) => { tapped = target.closest(".p-label, .p-arrow"); showDetail(); });

  const view = element("div", "picture", element("div", "p-bar", legend(), buttons), outdated, rules, pane, detail);
  view.update = ({ totals, warned, conversation } = {}) => {
    const fits = conversation?.fingerprint === layout.fingerprint;
    outdated.hidden = !conversation || fits;
    view.classList.toggle("p-following", fits);
    paint(parts, totals ?? [], warned ?? [], fits ? conversation : null);
    showDetail();
  };
  view.update(traffic);
  return view;
}
