// Asks for the status, draws it, and asks again. A slow browser just asks less often.

import { clientLink, drawClients } from "./clients.js";
import { age, byId, element, empty, fill, number, table } from "./dom.js";
import { branchCard, change, isWarned, tile, violation } from "./items.js";
import { specView } from "./spec.js";

const PAUSE = 500;
const MOST_CHARTS = 24;
const SCOPES = { session: "per conversation", client: "per client", global: "over everyone" };

const sum = (counts) => Object.values(counts).reduce((a, b) => a + b, 0);

function tiles([counts, keyed]) {
  return [
    tile("Open conversations", counts.open, "",
      `${keyed ? `${number(counts.connections)} connections, ` : ""}${number(counts.unmonitored)} relayed unchecked`),
    tile("Ended", sum(counts.ended), "", `${number(counts.ended.completed)} completed`),
    tile("Messages", counts.messages, "", "that kept to the spec"),
    tile("Current warnings", counts.standing, "warn",
      `${number(counts.warnings)} raised, ${number(counts.retractions)} retracted`),
    tile("Banned", counts.banned, "bad", "clients, at this moment"),
    tile("Violations", counts.violations, "bad", `${number(counts.closed.violation)} ${keyed ? "ended a connection" : "blocked"}`),
  ];
}

function notices([redisUp, dropped, unavailable]) {
  const lost = Object.entries(dropped).map(([output, count]) => `${number(count)} (${output})`);
  return [
    redisUp === false && "Redis is unavailable. Warnings rest on local counts until it is back.",
    lost.length && `Dropped from the outputs: ${lost.join(", ")}.`,
    unavailable && `Conversations that found the upstream unavailable: ${number(unavailable)}.`,
  ].filter(Boolean).map((text) => element("div", "card notice warn", text));
}

function branches([checked, scope]) {
  if (!checked.length) return element("div", "card", empty("This spec has no probabilities."));
  const drawn = checked.length <= MOST_CHARTS ? checked
    : checked.toSorted((a, b) => isWarned(b) - isWarned(a) || b.trials - a.trials).slice(0, MOST_CHARTS);
  const room = byId("branches").clientWidth + 12;
  const width = room / Math.max(1, Math.min(drawn.length, Math.floor(room / 352))) - 42;
  const rest = checked.length - drawn.length;
  const cards = drawn.map((branch) => branchCard(branch, scope, width));
  return rest ? [...cards, empty(`${number(rest)} quieter branches are not drawn.`)] : cards;
}

function conversations([listed, now, address, keyed]) {
  if (!listed.length) return empty(`None. Connect a client to ${address}.`);
  return table(["Client", "State", "Waiting for", "Messages", keyed ? "Silent for" : "Age"],
    listed.map((c) => [
      [c.client ?? c.session, c.warnings.length > 0 && element("span", "warn", ` ⚠ ${c.warnings.join(", ")}`)],
      c.monitored ? element("code", "", c.choice) : "relayed unchecked",
      c.monitored ? `${c.turn ?? ""}${c.pending ? ` (${number(c.pending)} in flight)` : ""}` : "",
      number(c.messages), age(now - c.started),
    ]));
}

const listOf = (draw, none) => (events) => (events.length ? events.map((event) => draw(event, { client: clientLink })) : empty(none));

let spec = null;

async function drawSpec({ fingerprint, totals }) {
  if (spec?.fingerprint !== fingerprint) {
    const given = await (await fetch("api/spec")).json();
    spec = { fingerprint: given.fingerprint, view: specView(given) };
    byId("spec").replaceChildren(spec.view);
  }
  spec.view.update(totals);
}

function draw(status) {
  const { counts } = status;
  const keyed = status.conversation !== "connection";
  document.title = `${counts.standing ? `(${counts.standing}) ` : ""}${status.spec} · pstmonitor`;
  fill("name", status.spec, String);
  fill("about", `${status.listening} → ${status.upstream} · ${status.method}, ${SCOPES[status.scope] ?? `per ${status.scope.slice(3)}`}`
    + ` · up ${age(status.time - status.started)}`, String);
  fill("notices", [status.redis_up, counts.dropped, counts.ended.upstream_unavailable], notices);
  fill("tiles", [counts, keyed], tiles);
  fill("branches", [status.branches, status.scope, innerWidth], branches);
  fill("warnings", status.warnings, listOf(change, "None: every checked branch is plausible."));
  fill("changes", status.changes, listOf(change, "None so far."));
  fill("violations", status.violation_groups, listOf(violation, "None so far."));
  fill("conversations", [status.conversations, Math.round(status.time), status.listening, keyed], conversations);
  const shown = status.conversations.length;
  fill("listed", counts.open > shown ? `${shown} of ${number(counts.open)}: warned, then newest` : "", String);
  return Promise.all([drawSpec(status), drawClients()]);
}

function showLink(live) {
  document.body.classList.toggle("stale", !live);
  byId("link").className = live ? "good" : "bad";
  fill("link", live ? "live" : "no answer from the monitor", String);
}

async function poll() {
  try {
    const response = await fetch("api/status", { signal: AbortSignal.timeout(10000) });
    await draw(await response.json());
    showLink(true);
  } catch (error) {
    console.warn(error);
    showLink(false);
  }
  setTimeout(poll, document.hidden ? PAUSE * 10 : PAUSE);
}

const root = document.documentElement.dataset;
root.theme = localStorage.getItem("theme") ?? "";
byId("theme").addEventListener("click", () => {
  const dark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.theme = dark ? "light" : "dark";
  localStorage.setItem("theme", root.theme);
});
poll();
