// Tiles, cards and list items. They ask for nothing, so a saved report can show them too.
//
// `link` may be left out, and so may either of its members. `link.client(name)` and
// `link.session(session, text, index)` give a node that leads there, or null.

import { chart } from "./chart.js";
import { age, clock, element, faint, number, percent, spread } from "./dom.js";

const who = (event) => [event.client, event.session].filter((part) => part && part !== "-").join(" · ");
const name = (text, link) => link?.client?.(text) ?? text;
const conversation = (session, index, link) =>
  session && session !== "-" && link?.session?.(session, "Show the conversation", index);
const lastLine = (words, ...actions) => element("div", "last", words && faint(words), actions);

export const tile = (title, value, tone, note) =>
  element("div", "card tile", faint(title), element("b", value ? tone : "", number(value)), faint(note));

export const isWarned = (branch) => Boolean(branch.chart?.points.at(-1)[4] && !branch.chart.over);

export function branchCard(branch, scope, width) {
  const points = branch.chart?.points ?? [];
  const [trials, estimate] = points.at(-1) ?? [];
  const warned = isWarned(branch);
  const recent = warned && branch.chart.recent;
  const whose = scope === "session" ? branch.chart?.client ?? branch.chart?.pool : branch.chart?.pool;
  const overall = branch.trials && `all traffic: ${percent(branch.count / branch.trials)}`;
  return element("div", `card branch${warned ? " alarmed" : ""}`,
    spread(
      [element("b", "", branch.label), " ", element("code", "", branch.bracket), " ",
        element("small", "", `${branch.party} at ${branch.choice}`)],
      element("b", warned ? "warn" : "", trials ? `${warned ? "⚠ " : ""}${percent(estimate)}` : "")),
    recent && recent.trials < trials && element("div", "faint warn",
      `The warning rests on the last ${number(recent.trials)} visits: ${percent(recent.count / recent.trials)}`),
    trials && chart(points, branch.range ?? [branch.probability], width),
    faint(spread(trials ? `${branch.chart.over ? "last was" : "following"} ${whose}` : "not reached yet", element("span", "", overall || ""))));
}

// `grounds` is worded as in the log, where rates are fractions. The page gives them in per cent.
const RATE = /(?<=\(|specified |rate of | to )\d[\d.]*(?:e-\d+)?/g;
const inPercent = (grounds) => grounds.replace(RATE, (rate) => `${+(rate * 100).toPrecision(12)}%`);

// The figure that a warning or a retraction rests on, and the one over all visits if that differs.
export function figures(event) {
  const overall = `${event.count} of ${event.trials} `;
  return [`${event.label} at ${event.choice}: ${inPercent(event.grounds)}`,
    !event.grounds.startsWith(overall) && `; over all visits, ${overall}(${percent(event.estimate)})`, event.detail && `; ${event.detail}`];
}

// Under a scope such as by:user, the account is the one warned about, and addresses have tried it.
export function tried({ accounts = [], addresses = [] }, link) {
  const listed = (lead, parts) => parts.length > 0 && element("div", "", lead, parts.map((part, at) => [at > 0 && ", ", part]));
  return listed(addresses.length > 1 ? "Tried from, the latest first: " : "Tried from ", addresses.map((address) => name(address, link)))
    || listed(accounts.length > 1 ? "Tried the accounts " : "Tried the account ",
      accounts.map(({ account }) => element("code", "account", account)));
}

export function change(event, link) {
  const tone = event.event === "ban" ? "bad" : event.side ? "warn" : "good";
  return element("div", "item",
    spread([element("b", "", event.scope === "global" ? "Everyone" : name(event.who, link)), " ",
      element("span", tone, event.conduct)], clock(event.time)),
    tried(event, link),
    lastLine(event.trials && [figures(event), event.scope === "session" && ` · ${who(event)}`],
      conversation(event.raised_in ?? event.session, event.index, link)));
}

export const banCause = (ban) => (ban.meaning ? `it ${ban.meaning}` : `of ${ban.cause}`);

export function banTerm(ban, now) {
  const end = new Date(ban.until * 1000);
  const until = ban.until - now < 43200 ? end.toLocaleTimeString("en-GB") : end.toLocaleString("en-GB");
  return `Until ${until}, ${age(ban.until - now)} from now${ban.number > 1 ? `. This is its ban number ${ban.number}` : ""}.`;
}

// `warnings` are those that stand against the banned client. `action` is a button.
export function banItem(ban, warnings, now, link, action) {
  return element("div", "item",
    element("div", "headline", element("b", "", name(ban.who, link)), " ",
      element("span", "bad", `${ban.enforced === false ? "would be" : "is"} banned, because ${banCause(ban)}`)),
    tried(ban, link),
    element("div", "", banTerm(ban, now)),
    lastLine(warnings.length > 0 && warnings.map((warning) => element("div", "", figures(warning))),
      conversation(ban.raised_in, 0, link), action));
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
    lastLine(`${event.reason} · message ${number(event.index)} · ${event.place} · ${who(event)}`,
      conversation(event.session, event.index, link)));
}
