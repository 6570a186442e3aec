// Tiles, cards and list items. They ask for nothing, so a saved report can show them too.
//
// `link` may be left out, and so may either of its members. `link.client(name)` and
// `link.session(session, text)` give a node that leads there, or null.

import { chart } from "./chart.js";
import { clock, element, faint, number, percent, spread } from "./dom.js";

const who = (event) => [event.client, event.session].filter((part) => part && part !== "-").join(" · ");
const conversation = (event, link) => event.session !== "-" && link?.session?.(event.session, "Show the conversation");

export const tile = (title, value, tone, note) =>
  element("div", "card tile", faint(title), element("b", value ? tone : "", number(value)), faint(note));

export const isWarned = (branch) => Boolean(branch.chart?.points.at(-1)[4] && !branch.chart.over);

export function branchCard(branch, scope, width) {
  const points = branch.chart?.points ?? [];
  const [trials, estimate] = points.at(-1) ?? [];
  const warned = isWarned(branch);
  const whose = scope === "session" ? branch.chart?.client ?? branch.chart?.pool : branch.chart?.pool;
  const overall = branch.trials && `all traffic: ${percent(branch.count / branch.trials)}`;
  return element("div", `card branch${warned ? " alarmed" : ""}`,
    spread(
      [element("b", "", branch.label), " ", element("code", "", branch.bracket), " ",
        element("small", "", `${branch.party} at ${branch.choice}`)],
      element("b", warned ? "warn" : "", trials ? `${warned ? "⚠ " : ""}${percent(estimate)}` : "")),
    chart(points, branch.range ?? [branch.probability], width),
    faint(spread(trials ? `${branch.chart.over ? "last was" : "following"} ${whose}` : "not reached yet", element("span", "", overall || ""))));
}

export function change(event, link) {
  const tone = event.event === "ban" ? "bad" : event.side ? "warn" : "good";
  const specified = event.range?.map(percent).join(" to ") ?? percent(event.probability);
  const name = event.scope === "global" ? "Everyone" : link?.client?.(event.who) ?? event.who;
  return element("div", "item",
    spread([element("b", "", name), " ", element("span", tone, event.conduct)], clock(event.time)),
    event.trials && faint(`${event.label} ${number(event.count)} of ${number(event.trials)} times `,
      `(${percent(event.estimate)}) against ${specified}, at ${event.choice}`,
      event.detail && `; ${event.detail}`, event.scope === "session" && ` · ${who(event)}`),
    conversation(event, link));
}

const ABSENCES = { time: "is late", unfinished: "has not finished" };

export function violation(event, link) {
  const steps = event.recent.map((step) => {
    const [party, label] = step.split(":");
    return element("span", `step ${party}`, `${party === "client" ? "→" : "←"} ${label}`);
  });
  const absence = event.got === null && ABSENCES[event.reason];
  const last = `${event.party === "client" ? "→" : "←"} ${event.got ?? (absence ? "nothing" : "bytes")}`;
  return element("div", "item",
    spread([`The ${event.party} ${absence ? "" : "sent "}`, element("b", "bad", absence || (event.got ?? "bytes")), " ",
      element("code", "", event.quote ?? event.request ?? ""),
      event.times > 1 && element("span", "step bad",
        `${number(event.times)} times, from ${number(event.clients)}${event.clients > 999 ? "+" : ""} client${event.clients > 1 ? "s" : ""}`),
    ], clock(event.time)),
    element("div", "", event.detail,
      event.reason !== "label" && !absence && event.expected.length > 0 && ` (allowed here: ${event.expected.join(", ")})`),
    element("div", "", steps, element("span", "step bad", last)),
    faint(`${event.reason} · message ${number(event.index)} · ${event.place} · ${who(event)}`),
    conversation(event, link));
}
