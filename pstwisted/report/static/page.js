// Asks for the status, draws it, and asks again. A slow browser just asks less often.

import { ask } from "./api.js";
import { drawClients } from "./clients.js";
import { age, byId, element, empty, fill, number, table, withKey } from "./dom.js";
import { drawEvidence } from "./evidence.js";
import { banItem, branchCard, change, isWarned, tile, violation } from "./items.js";
import { links, onChoice } from "./links.js";
import { pardonButton, pardonHint } from "./pardon.js";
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
  const reached = checked.filter((branch) => branch.chart);
  const drawn = reached.length <= MOST_CHARTS ? reached
    : reached.toSorted((a, b) => isWarned(b) - isWarned(a) || b.trials - a.trials).slice(0, MOST_CHARTS);
  const room = byId("branches").clientWidth + 12;
  const width = room / Math.max(1, Math.min(drawn.length, Math.floor(room / 352))) - 42;
  return drawn.map((branch) => branchCard(branch, scope, width));
}

function undrawn(checked) {
  const idle = checked.filter((branch) => !branch.chart).map((branch) => `${branch.label} at ${branch.choice}`);
  const quieter = checked.length - idle.length - MOST_CHARTS;
  return [
    quieter > 0 && `${number(quieter)} quieter branches are not drawn. `,
    idle.length > 0 && `Not reached yet: ${idle.slice(0, 8).join(", ")}${idle.length > 8 ? ` and ${number(idle.length - 8)} more` : ""}.`,
  ];
}

const bans = ([listed, warnings, now, canPardon]) => listed.map((ban) => withKey(ban.who,
  banItem(ban, warnings.filter(({ who }) => who === ban.who), now, links, canPardon && pardonButton(ban.who))));

function conversations([listed, now, address, keyed]) {
  if (!listed.length) return empty(`None. Connect a client to ${address}.`);
  return table(["Client", "State", "Waiting for", "Messages", keyed ? "Silent for" : "Age"],
    listed.map((c) => [
      [links.session(c.session, c.client ?? c.session), c.warnings.length > 0 && element("span", "warn", ` ⚠ ${c.warnings.join(", ")}`)],
      c.monitored ? element("code", "", c.choice) : "relayed unchecked",
      c.monitored ? `${c.turn ?? ""}${c.pending ? ` (${number(c.pending)} in flight)` : ""}` : "",
      number(c.messages), age(now - c.started),
    ]));
}

const listOf = (draw, none) => (events) => (events.length ? events.map((event) => draw(event, links)) : empty(none));
const some = (shown, all, which) => (all > shown ? `${shown} of ${number(all)}: ${which}` : "");

function drawAttention(status) {
  const { counts, warnings } = status;
  const banned = new Set(status.bans.map((ban) => ban.who));
  byId("banned").hidden = !banned.size;
  fill("bans", [status.bans, warnings, Math.round(status.time), status.can_pardon], bans);
  fill("bans-listed", some(banned.size, counts.banned, "the newest"), String);
  fill("pardon-hint", Boolean(status.can_pardon), (can) => !can && pardonHint());
  const others = warnings.filter(({ who }) => !banned.has(who));
  const none = banned.size ? "None besides those of the banned." : "None: every checked branch is plausible.";
  fill("warnings", [others, none], () => listOf(change, none)(others));
  fill("warnings-listed", some(warnings.length, counts.standing, "the newest"), String);
  fill("violations", status.violation_groups, listOf(violation, "None so far."));
}

let spec = null;

async function drawSpec({ revision, totals }) {
  if (spec?.revision !== revision) {
    const given = await ask("api/spec");
    spec = { revision, view: specView(given) };
    byId("spec").replaceChildren(spec.view);
  }
  spec.view.update(totals);
}

function draw(status) {
  const { counts } = status;
  const keyed = status.conversation !== "connection";
  const alarms = Math.max(counts.standing, counts.banned);
  document.title = `${alarms ? `(${alarms}) ` : ""}${status.spec} · pstmonitor`;
  fill("name", status.spec, String);
  fill("about", `${status.listening} → ${status.upstream} · ${status.method}, ${SCOPES[status.scope] ?? `per ${status.scope.slice(3)}`}`
    + ` · up ${age(status.time - status.started)}`, String);
  fill("notices", [status.redis_up, counts.dropped, counts.ended.upstream_unavailable], notices);
  drawAttention(status);
  fill("tiles", [counts, keyed], tiles);
  byId("checked").hidden = byId("warned").hidden = !status.branches.length;
  byId("changed").hidden = !status.branches.length && !status.changes.length;
  fill("branches", [status.branches, status.scope, innerWidth], branches);
  fill("undrawn", status.branches, undrawn);
  fill("changes", status.changes, listOf(change, "None so far."));
  fill("conversations", [status.conversations, Math.round(status.time), status.listening, keyed], conversations);
  fill("listed", some(status.conversations.length, counts.open, "warned, then newest"), String);
  return Promise.all([drawSpec(status), drawClients(status), drawEvidence(status)]);
}

function showLink(live) {
  document.body.classList.toggle("stale", !live);
  byId("link").className = live ? "good" : "bad";
  fill("link", live ? "live" : "no answer from the monitor", String);
}

let latest = null;

async function poll() {
  try {
    latest = await ask("api/status");
    await draw(latest);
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
onChoice(() => latest && draw(latest));
poll();
