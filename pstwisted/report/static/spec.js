// The spec's text, with a count after each branch's label.

import { element, number } from "./dom.js";

let fingerprint = null;
let counters = [];

function drawLine(text, branches) {
  if (/^\s*(#|\/\/)/.test(text)) return [element("span", "comment", text)];
  const characters = [...text];
  const parts = [];
  let at = 0;
  for (const branch of branches.sort((a, b) => a.column - b.column)) {
    const rest = characters.slice(branch.column - 1).join("");
    const end = branch.column - 1 + [...rest.match(/^.\s*(?:"(?:[^"\\]|\\.)*"|[^\s(]*)/u)[0]].length;
    counters[branch.id] = element("span", "taken");
    parts.push(characters.slice(at, end).join(""), counters[branch.id]);
    at = end;
  }
  return [...parts, characters.slice(at).join("")];
}

export async function drawSpec(status) {
  if (fingerprint !== status.fingerprint) {
    const spec = await (await fetch("api/spec")).json();
    const byLine = Map.groupBy(spec.branches, (branch) => branch.line);
    const whole = document.createDocumentFragment();
    counters = [];
    spec.text.trimEnd().split("\n").forEach((text, index) => {
      whole.append(...drawLine(text, byLine.get(index + 1) ?? []), "\n");
    });
    document.getElementById("spec").replaceChildren(whole);
    fingerprint = spec.fingerprint;
  }
  status.totals.forEach((total, id) => {
    const text = total ? number(total) : "";
    if (counters[id] && counters[id].textContent !== text) counters[id].textContent = text;
  });
}
