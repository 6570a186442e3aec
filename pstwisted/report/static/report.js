// The saved report of `--html`, from the data that cli/saved.py puts in the file.

import { conversationView } from "./conversation.js";
import { byId, centre, element, empty, faint, number, percent, table } from "./dom.js";
import { change, tile, violation } from "./items.js";
import { pictureView } from "./picture.js";
import { specView } from "./spec.js";

const report = JSON.parse(byId("data").textContent);
const { counts } = report;
const SCOPES = { session: "for each conversation", client: "for each client", global: "over everyone" };
// So many rows of a long list are shown at first.
const FIRST = 12;

const plural = (count, noun, many = `${noun}s`) => `${number(count)} ${count === 1 ? noun : many}`;
const code = (text) => element("code", "", text);
const card = (...parts) => element("div", "card", parts);
const section = (title, note, ...parts) =>
  element("section", "", element("h2", "", title, note && element("small", "", note)), parts);
const folded = (title, ...parts) => element("details", "", element("summary", "", title), parts);

function button(text, act) {
  return Object.assign(element("button", "", text), { type: "button", onclick: act });
}

// A card whose later rows are hidden until they are asked for.
function shortened(content, rows, noun) {
  const rest = rows.length > FIRST + 3 ? rows.slice(FIRST) : [];
  const hide = (hidden) => rest.forEach((row) => { row.hidden = hidden; });
  const more = element("div", "r-more", button(`Show ${number(rest.length)} more ${noun}`, () => { hide(false); more.remove(); }));
  hide(true);
  return card(content, rest.length > 0 && more);
}

function figures(heads, rows, noun) {
  const drawn = element("div", "r-figures", table(heads, rows));
  return shortened(drawn, [...drawn.querySelectorAll("tr:not(.heads)")], noun);
}

// The verdict

function headline() {
  const isPartial = counts.gaps > 0 || report.omissions.length > 0;
  if (counts.violations) return ["bad", "✕", "The traffic broke the spec."];
  if (report.error) return ["bad", "✕", `The run failed: ${report.error}.`];
  if (!counts.messages) return ["warn", "!", "There were no messages, so nothing was judged."];
  if (counts.branches && !counts.matched) return ["warn", "!", "No message took a branch of the spec."];
  if (counts.warnings) return ["warn", "!", "No message broke the spec, but a rate drew a warning."];
  if (counts.gaps) return ["warn", "!", "No violation was found, but the traffic has gaps."];
  return ["good", "✓", isPartial ? "The traffic that was judged kept to the spec." : "The traffic kept to the spec."];
}

function verdict() {
  const [tone, sign, words] = headline();
  const kinds = `${counts.has_more_kinds ? "more than " : ""}${plural(counts.kinds, "kind")}`;
  const found = [
    counts.violations ? `${plural(counts.violations, "violation")}${counts.violations > 1 ? ` (${kinds})` : ""}` : "no violation",
    counts.warnings ? plural(counts.warnings, "warning") : report.rates.length > 0 && "no warning",
  ].filter(Boolean).join(" and ");
  const sentences = [
    `${plural(counts.conversations, "conversation")} with ${plural(counts.messages, "message")} had ${found}.`,
    counts.violations > 0 && report.error && `Besides, ${report.error}.`,
    !counts.violations && !report.error && (counts.warnings || counts.gaps) && report.is_recorded &&
      (report.failed ? "Under --strict, that fails the run." : "That fails the run only under --strict."),
  ];
  const unjudged = [
    counts.gaps > 0 && `${plural(counts.gaps, "gap")}, which may hide a violation`,
    ...report.omissions,
    counts.cut_short > 0 && `whatever followed the last violation in ${plural(counts.cut_short, "conversation")}`,
    report.allows_others && counts.messages > counts.matched + counts.violations && "the messages that the spec does not name, since it says “allow others”",
  ].filter(Boolean);
  const list = (title, lines) =>
    lines.length > 0 && [element("h3", "", title), element("ul", "", lines.map((line) => element("li", "", line)))];
  return element("section", `card r-verdict r-${tone}`,
    element("span", "r-sign", sign),
    element("div", "", element("h2", "", words), element("p", "", sentences.filter(Boolean).join(" ")),
      list("Not judged", unjudged), list("Also note", report.remarks)));
}

function tiles() {
  const taken = counts.branches - report.untaken.length;
  return element("div", "r-tiles",
    tile("Conversations", counts.conversations, "", `one for each ${report.key ?? "connection"}`),
    tile("Messages", counts.messages, "", counts.branches ? `${number(counts.matched)} took a branch` : "the spec has no branches"),
    tile("Violations", counts.violations, "bad", "of the spec's rules"),
    tile("Warnings", counts.warnings, "warn", report.rates.length ? `${number(counts.retractions)} retracted` : "the spec has no rates"),
    counts.branches > 0 && tile("Branches taken", taken, "", `of ${number(counts.branches)} (${percent(taken / counts.branches)})`));
}

// Findings, and the picture in which the chosen one's path is lit

const traffic = { totals: report.totals, warned: report.rates.filter((rate) => rate.warnings).map((rate) => rate.id) };
const picture = pictureView(report.picture, traffic);
const lit = element("small", "");
let chosen = null;

function choose(example, conversation) {
  if (chosen && chosen !== example) chosen.open = false;
  chosen = example;
  picture.update({ ...traffic, conversation });
  if (report.picture.problem) return;
  lit.textContent = conversation ? `with the path of conversation ${conversation.session}` : "";
  if (conversation) centre(picture.querySelector(".p-pane"), picture.querySelector(".p-drawing .p-broken, .p-drawing .p-warned.p-lit"));
}

function example({ conversation, event }) {
  if (!conversation) return event.session !== "-" && faint("The report has no room for this example conversation.");
  const details = folded("Example conversation");
  const toPicture = button("See its path in the picture", () => picture.closest("section").scrollIntoView());
  details.addEventListener("toggle", () => {
    if (details.open && !details.querySelector(".sequence")) {
      const view = element("div", "r-conversation", conversationView(conversation));
      details.append(view, !report.picture.problem ? element("div", "r-to-picture", toPicture) : "");
      centre(view, view.querySelector(`[data-index="${event.index}"] + li`) ?? view.querySelector(".note.bad, .note.warn"));
    }
    if (details.open) choose(details, conversation);
    else if (chosen === details) choose(null, null);
  });
  return details;
}

function finding(entry, tone, item) {
  return element("article", "r-finding",
    element("div", "r-count", element("b", `r-pill r-${tone}`, plural(entry.count, "time")),
      counts.branches > 0 && element("span", "", "at ", code(entry.event.choice)),
      entry.at && element("span", "faint", entry.count > 1 ? "first in " : "in ", code(entry.at))),
    item,
    entry.advice && element("p", "r-advice", element("b", "", "To allow it, "), entry.advice),
    example(entry));
}

function findings(title, note, entries, total, draw) {
  if (!entries.length) return null;
  const rows = entries.map(draw);
  const rest = total - entries.reduce((sum, entry) => sum + entry.count, 0);
  return section(title, note, shortened(rows, rows, "kinds"), rest > 0 && empty(`Not listed: ${number(rest)} more, of rarer kinds.`));
}

function evidence() {
  const lists = [
    findings("Violations", "each kind once, the commonest first", report.violations, counts.violations,
      (entry) => finding(entry, "bad", violation(entry.event))),
    findings("Warnings", "the first about each rate", report.warnings, counts.warnings,
      (entry) => finding(entry, "warn", change(entry.event))),
  ].filter(Boolean);
  const drawing = section("The spec as a picture", "", card(picture));
  drawing.firstChild.append(lit);
  drawing.classList.add("r-picture");
  const isBeside = lists.length && !report.picture.problem;
  return element("div", isBeside ? "r-beside" : "", element("div", "", lists), drawing);
}

// Figures

function specified({ bracket, probability, range }) {
  if (range) return [range.map(percent).join(" to "), ...range];
  if (bracket.startsWith("[*")) return [`at most ${percent(probability)}`, 0, probability];
  if (bracket.endsWith("*]")) return [`at least ${percent(probability)}`, probability, 1];
  return [percent(probability), probability, probability];
}

function scale(rate) {
  const [, low, high] = specified(rate);
  const mark = (kind, from, to) => {
    const node = element("i", kind);
    Object.assign(node.style, { left: `${from * 100}%`, width: `${(to - from) * 100}%` });
    return node;
  };
  const seen = rate.count / rate.trials;
  return element("div", "r-scale", mark("r-specified", low, high), rate.trials > 0 && mark(rate.warnings ? "r-seen warn" : "r-seen", seen, seen));
}

function rates(title, listed, heads, cells) {
  const scope = SCOPES[report.scope] ?? `for each ${report.scope.slice(3)}`;
  const rows = listed.toSorted((a, b) => b.warnings - a.warnings || !a.trials - !b.trials).map((rate) => [
    [element("b", "", rate.label), " ", element("small", "", `${rate.party} at ${rate.choice}`)],
    specified(rate)[0],
    rate.trials ? element("b", "", percent(rate.count / rate.trials)) : "never reached",
    ...cells(rate),
    rate.warnings ? element("span", "warn", `⚠ ${number(rate.warnings)}`) : "none",
    scale(rate),
  ]);
  const key = [element("i", "r-key r-specified"), "specified", element("i", "r-key r-seen"), "observed"];
  return rows.length > 0 && section(title, [`over all the traffic; warnings are judged ${scope} (${report.method})`, key],
    figures(["Branch", "Specified", "Observed", ...heads, "Warnings", "0 to 100%"], rows, "rates"));
}

const duration = (seconds) => (seconds < 1 ? `${+(seconds * 1000).toPrecision(2)} ms` : `${number(seconds)} s`);

function answers() {
  const rows = report.answers.map((each) => [
    [element("b", "", each.request), " → ", each.answer, each.party === "client" && element("small", "", " from the client")],
    number(each.count), duration(each.median), duration(each.p95), duration(each.longest),
  ]);
  const note = "from the start of a request to its answer, rounded to two digits";
  const hasLate = report.violations.some(({ event }) => event.reason === "time");
  return rows.length > 0 && section("Answer times", hasLate ? `${note}; one that missed a deadline may be left out` : note,
    figures(["Request and answer", "Count", "Median", "95th percentile", "Longest"], rows, "kinds of answer"),
    counts.unlisted_answers > 0 && empty(`Not listed: ${plural(counts.unlisted_answers, "answer")} of other kinds.`));
}

function coverage() {
  if (!counts.branches) return null;
  const rows = [...Map.groupBy(report.untaken, (branch) => branch.choice)].map(([choice, branches]) =>
    element("div", "item r-untaken", element("div", "", code(choice), " ", element("small", "", branches[0].party)),
      element("div", "", branches.map(({ label, place }) => Object.assign(element("span", "step", label), { title: place }))),
      faint(branches[0].place)));
  const taken = `${number(counts.branches - report.untaken.length)} of ${plural(counts.branches, "branch", "branches")} taken`;
  return section("Coverage", rows.length ? `${taken}; these never were` : taken,
    rows.length ? shortened(rows, rows, "states") : card(empty("The traffic took every branch.")));
}

function period() {
  const format = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "long" });
  return report.period.length > 0 && ` · ${format.formatRange(...report.period.map((time) => new Date(time)))}`;
}

// The plain text stays on view until all the rest has been drawn.
const page = [
  element("header", "", element("h1", "", "pstmonitor ", code(report.spec)),
    element("p", "r-about", report.is_recorded ? "replay of " : "run of ", code(report.source), period())),
  element("main", "", verdict(), tiles(), evidence(),
    rates("Rates", report.rates.filter((rate) => rate.late === null), ["Taken"],
      (rate) => [`${number(rate.count)} of ${number(rate.trials)}`]),
    rates("Latency rates", report.rates.filter((rate) => rate.late !== null), ["In time", "Late"],
      (rate) => [number(rate.count), number(rate.late)]),
    answers(), coverage(),
    section("As text", "", card(
      folded("The spec, with how often each branch was taken", element("pre", "", specView(report.text, report.totals))),
      folded("This report as plain text", byId("plain")))),
    element("p", "faint", `Written by pstwisted ${report.version}.`)),
];
document.body.prepend(...page);
if (matchMedia("(min-width: 1100px)").matches) document.querySelector(".r-finding details")?.setAttribute("open", "");
