// The spec's text, with a count after each branch's label, and two after each latency rate.

import { element, number } from "./dom.js";

const LABEL = /^.\s*(?:"(?:[^"\\]|\\.)*"|[^\s([]*)/u;
const BRACKET = /^(?:"(?:[^"\\]|\\.)*"|[^\]])*\]?/u;

function drawLine(text, branches, counters) {
  if (/^\s*(#|\/\/)/.test(text)) return [element("span", "comment", text)];
  const characters = [...text];
  const parts = [];
  let at = 0;
  for (const branch of branches.sort((a, b) => a.column - b.column)) {
    const rest = characters.slice(branch.column - 1).join("");
    const isRate = branch.kind && branch.kind !== "end";
    const before = branch.kind === "end" ? "end" : rest.match(isRate ? BRACKET : LABEL)[0];
    const end = branch.column - 1 + [...before].length;
    counters[branch.id] = element("span", "taken");
    counters[branch.id].dataset.suffix = isRate ? ` ${branch.kind}` : "";
    parts.push(characters.slice(at, end).join(""), counters[branch.id]);
    at = end;
  }
  return [...parts, characters.slice(at).join("")];
}

// `spec` is as /api/spec gives it. The result belongs in a <pre>, and has `update(totals)`.
export function specView(spec, totals = []) {
  const byLine = Map.groupBy(spec.branches, (branch) => branch.line);
  const view = element("span", "");
  const counters = [];
  spec.text.trimEnd().split("\n").forEach((text, index) => {
    view.append(...drawLine(text, byLine.get(index + 1) ?? [], counters), "\n");
  });
  view.update = (latest) => latest.forEach((total, id) => {
    if (!counters[id]) return;
    const text = total ? number(total) + counters[id].dataset.suffix : "";
    if (counters[id].textContent !== text) counters[id].textContent = text;
  });
  view.update(totals);
  return view;
}
