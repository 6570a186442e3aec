// The button that pardons a client, and the question that comes first.

import { request } from "./api.js";
import { byId, element } from "./dom.js";

export function pardonButton(who) {
  const button = element("button", "action", "Pardon");
  Object.assign(button, { type: "button", ariaLabel: `Pardon ${who}` });
  button.dataset.pardon = who;
  return button;
}

export const pardonHint = () =>
  ["To pardon from this page, start the monitor with a token in ", element("code", "", "PSTMONITOR_WEB_TOKEN"), "."];

const [dialog, yes, problem] = ["pardon", "pardon-yes", "pardon-problem"].map(byId);

async function pardon(who) {
  yes.disabled = true;
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await request("api/pardon", { method: "POST", headers, body: JSON.stringify({ who }) });
    if (response.ok) dialog.close();
    else problem.textContent = await response.text();
  } catch {
    problem.textContent = "The monitor did not answer.";
  }
  yes.disabled = false;
}

addEventListener("click", ({ target }) => {
  const who = target.dataset?.pardon;
  if (!who) return;
  byId("pardon-question").textContent = `Pardon ${who}?`;
  problem.textContent = "";
  yes.onclick = () => pardon(who);
  dialog.showModal();
});
