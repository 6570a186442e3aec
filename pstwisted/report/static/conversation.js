// One transcript as a sequence diagram. It asks for nothing, so a saved report can show it too.

import { element, faint, number, withKey } from "./dom.js";
import { figures } from "./items.js";

const TONES = { violation: "bad", ban: "bad", warning: "warn", retraction: "good" };
const LOGIN_NAMES = ["user", "username", "login"];

function moment(time, start) {
  if (!time) return "";
  const seconds = (new Date(time) - new Date(start)) / 1000;
  return `+${seconds < 100 ? seconds.toFixed(3) : number(Math.round(seconds))} s`;
}

function arrow(message, start, events) {
  const account = message.from === "client" && message.account;
  const isNamed = (key, value) => account && value === "[redacted]" && LOGIN_NAMES.includes(key);
  const payload = Object.entries(message.payload ?? {}).filter(([key, value]) => value !== "" && !isNamed(key, value));
  if (account && !payload.some(([, value]) => value.toLowerCase() === account.toLowerCase())) {
    payload.unshift(["account", account]);
  }
  const name = message.name && message.name !== message.label && element("code", "", ` ${message.name}`);
  const tone = message.violation ? " broken" : events.some((event) => event.side) ? " suspect" : "";
  const row = element("li", `message from-${message.from}${tone}${message.judged ? "" : " unjudged"}`,
    element("div", "margin", element("span", "", `${number(message.index)}`), " ", moment(message.time, start), " ",
      element("div", "state", message.judged ? `at ${message.state}` : "not judged")),
    element("div", "lane", element("div", "arrow",
      element("span", "sender", `${message.from}: `),
      element("b", "", message.violation && "✕ ", message.exactly ?? message.label), name,
      message.exactly && element("span", "faint", ` as ${message.label}`),
      message.answers < message.index - 1 && element("span", "faint", ` answers ${number(message.answers)}`),
      payload.map(([key, value]) => element("code", "value", " ", element("span", "faint", `${key}: `), value)))));
  row.dataset.index = message.index;
  return withKey(message.index, row);
}

function words(event) {
  if (event.grounds) return [element("b", "", `${event.event[0].toUpperCase()}${event.event.slice(1)}: `),
    `${event.who} ${event.conduct}`, faint(figures(event))];
  if (event.event === "ban") return [element("b", "", "Ban: "), `${event.who} ${event.conduct}`];
  if (event.event !== "violation") return [event.summary];
  const shown = event.quote ?? event.request;
  const isListing = event.reason === "label" && event.detail.startsWith("expected ");
  return [
    element("b", "", `Violation by the ${event.party}: `), isListing ? `${event.got ?? "this"} is not allowed here` : event.detail,
    shown && element("div", "", element("code", "", shown)),
    (event.reason !== "forbidden" || event.expected.length > 0) && element("div", "allowed", `Allowed at ${event.choice}: ${event.expected.join(", ") || "nothing more"}`),
    faint(`${event.reason} · ${event.place}`),
  ];
}

const note = (tone, ...parts) =>
  element("li", "message", element("div", "margin"), element("div", "lane", element("div", `note ${tone}`, ...parts)));

// An event with no message of its own, such as a ban, stands behind the one before it.
function eventsByIndex(events) {
  let index = 0;
  return Map.groupBy(events, (event) => (index = event.index || index || Infinity));
}

export function conversationView({ client, messages, events, ending }) {
  const start = messages.find((message) => message.time)?.time;
  const notes = eventsByIndex(events);
  const byIndex = new Map(messages.map((message) => [message.index, message]));
  const indexes = [...new Set([...byIndex.keys(), ...notes.keys()])].sort((a, b) => a - b);
  let before = 0;
  const rows = indexes.flatMap((index) => {
    const [own, missing] = [notes.get(index) ?? [], index - before - 1];
    const shown = own.map((event) => note(TONES[event.event] ?? (event.side ? "warn" : ""), words(event)));
    const isAbsence = (_, at) => own[at].got === null && ["time", "unfinished"].includes(own[at].reason);
    before = index;
    return [
      missing > 0 && missing < Infinity && note("gap", `${number(missing)} message${missing > 1 ? "s" : ""} not kept`),
      shown.filter(isAbsence),
      byIndex.has(index) && arrow(byIndex.get(index), start, own),
      shown.filter((row, at) => !isAbsence(row, at)),
    ];
  });
  return element("div", "sequence",
    element("div", "message parties",
      element("div", "margin", start && faint(new Date(start).toLocaleString("en-GB"))),
      element("div", "ends", element("b", "", "client ", element("small", "", client)), element("b", "", "server"))),
    element("ol", "", rows, note("gap", ending ? ending.summary : "still open")));
}
