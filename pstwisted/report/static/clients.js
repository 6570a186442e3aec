// The searchable list of clients, and the view of one.

import { ask } from "./api.js";
import { age, byId, clock, element, empty, faint, fill, number, percent, table } from "./dom.js";
import { banCause, banTerm, figures, tried } from "./items.js";
import { chosen, link, links, reveal } from "./links.js";
import { pardonButton } from "./pardon.js";

function standing({ ban, warnings, violations, pardoned }, now) {
  const words = [
    ban && element("span", "bad", `${ban.enforced === false ? "would be " : ""}banned for ${age(ban.until - now)}`),
    ...[...new Set(warnings.map((warning) => warning.conduct))].map((conduct) => element("span", "warn", conduct)),
    violations > 0 && element("span", "bad", violations > 1 ? "had violations" : "had a violation"),
  ].filter(Boolean);
  if (!words.length) return pardoned ? element("span", "good", "pardoned") : element("span", "faint", "plausible");
  return words.map((part, at) => [at > 0 && "; ", part]);
}

function list([found, now]) {
  if (!found.clients.length) return empty(found.total ? "No client matches." : "None so far.");
  return table(["Client", "Status", "Conversations", "Violations"], found.clients.map((client) =>
    [links.client(client.name), standing(client, now), number(client.conversations), number(client.violations)]));
}

const TONES = { violation: "bad", ban: "bad", warning: "warn" };

function view([client, now, canPardon]) {
  const { name, ban, warnings } = client;
  const part = (title, rows, heads, none) => (rows.length > 0 || none) &&
    element("div", "", element("h3", "", title), rows.length ? table(heads, rows) : faint(none));
  const from = (c) => (c.messages ? link(c.client ?? c.session, { client: name, conversation: c.session }) : c.client ?? c.session);
  const caused = (kinds) => kinds.map((kind, at) => [at > 0 && ", ", element("span", TONES[kind], kind.replace("_", " "))]);
  return [
    element("h2", "spread", element("span", "", "Client"), link("close", {})),
    element("div", "card item",
      element("div", "last", element("div", "headline", element("b", "", name), " ", standing(client, now)),
        canPardon && (ban || warnings.length > 0) && pardonButton(name)),
      tried(client, links),
      ban && element("div", "", `Banned because ${banCause(ban)}. ${banTerm(ban, now)}`),
      warnings.map((warning) => faint(figures(warning))),
      element("div", "parts",
        part("Conversations kept as evidence", client.evidence.map((c) =>
          [from(c), clock(c.time), number(c.messages), caused(c.caused)]), ["From", "Time", "Messages", "Caused"]),
        part("Latest conversations", [
          ...client.open.map((c) => [from(c), clock(c.started * 1000), number(c.messages), `open, at ${c.choice}`]),
          ...client.latest.map((e) => [from(e), clock(e.time), number(e.messages), [e.reason, e.limit && ` (${e.limit})`]]),
        ], ["From", "Time", "Messages", "Outcome"], "None since the monitor started."),
        part("Counts over all visits", client.counts.map((c) => [
          [element("span", c.warned ? "warn" : "", `${c.warned ? "⚠ " : ""}${c.label} `), element("code", "", c.bracket)],
          c.choice, `${number(c.count)} of ${number(c.trials)}`, percent(c.count / c.trials),
        ]), ["Branch", "At", "Taken", "Rate"], "None are kept for this client."),
        part("Recent changes", client.changes.map((e) => [e.conduct, clock(e.time), e.event]), ["Change", "Time", "Event"]))),
  ];
}

let monitor = null;

async function drawList() {
  const text = byId("search").value;
  const found = await ask("api/clients", { q: text });
  if (text !== byId("search").value) return;
  fill("clients", [found, found.clients.some((client) => client.ban) && Math.round(monitor.time)], list);
  fill("found", `${number(found.clients.length)} of ${number(found.matching)}: the worst first`, String);
}

async function drawChosen() {
  const name = chosen("client");
  const client = name ? await ask("api/client", { name }) : null;
  if (name !== chosen("client")) return;
  fill("client", [client, client?.ban && Math.round(monitor.time), monitor.can_pardon], (data) => client && view(data));
  reveal("client");
}

export function drawClients(status) {
  monitor = status;
  return Promise.all([drawList(), drawChosen()]);
}

byId("search").addEventListener("input", () => monitor && drawList());
