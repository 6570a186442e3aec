// The chosen conversation, and the picture of the spec, which moves up beside it to show its path.

import { ask } from "./api.js";
import { conversationView } from "./conversation.js";
import { byId, centre, element, empty, fill } from "./dom.js";
import { isWarned } from "./items.js";
import { chosen, link, links, reveal } from "./links.js";
import { pictureView } from "./picture.js";

const NOT_KEPT = "This conversation is no longer kept. The monitor keeps a limited number, those that caused something first.";

let picture = { revision: null, view: null };
let shown = { session: null, transcript: null };
let traffic = {};

// A layout can take seconds, and the rest of the page does not wait for it.
async function loadPicture(revision) {
  const mine = (picture = { revision, view: null });
  byId("picture").replaceChildren(empty("Drawing…"));
  try {
    const layout = await ask("api/picture");
    if (picture !== mine) return;
    mine.view = pictureView(layout ?? { problem: "The monitor has no picture." }, traffic);
    byId("picture").replaceChildren(mine.view);
    requestAnimationFrame(() => requestAnimationFrame(showPath));
  } catch (error) {
    console.warn(error);
    mine.revision = null;
  }
}

function warnedBranches({ branches, warnings }) {
  const isNamed = (branch) => warnings.some(({ choice, label }) => choice === branch.choice && label === branch.label);
  return branches.filter((branch) => isWarned(branch) || isNamed(branch)).map((branch) => branch.id);
}

const first = (parent, ...selectors) => selectors.map((each) => parent.querySelector(each)).find(Boolean);

function showPath() {
  const pane = byId("picture").querySelector(".p-pane");
  const part = pane && shown.transcript && first(pane, ".p-broken", ".p-label.p-lit.p-warned", ".p-label.p-lit");
  if (part) centre(pane, part);
}

function showMessage() {
  const box = byId("transcript");
  const row = first(box, `[data-index="${Number(chosen("message"))}"]`, ".broken", ".note.bad", ".note.warn");
  if (row) centre(box, row);
  else box.scrollTop = shown.transcript?.ending ? 0 : box.scrollHeight;
}

const title = ([session, names, client]) => [
  element("span", "", "Conversation ", element("small", "", session, names.map((name) => [" · ", links.client(name)]))),
  link("close", { client }),
];

function drawConversation() {
  const { session, transcript } = shown;
  const [evidence, box] = [byId("evidence"), byId("transcript")];
  const place = byId(session ? "place-if-chosen" : "place-otherwise");
  if (evidence.parentNode !== place) place.append(evidence);
  evidence.classList.toggle("chosen", Boolean(session));
  byId("conversation").hidden = !session;
  const wasAtEnd = box.scrollHeight - box.scrollTop - box.clientHeight < 8;
  fill("conversation-title", [session, transcript?.names ?? [], chosen("client")], title);
  fill("transcript", [transcript], () => (transcript ? conversationView(transcript) : empty(NOT_KEPT)));
  if (wasAtEnd) box.scrollTop = box.scrollHeight;
}

export async function drawEvidence(status) {
  if (picture.revision !== status.revision) loadPicture(status.revision);
  const session = chosen("conversation");
  const transcript = session ? await ask("api/conversation", { session }) : null;
  if (session !== chosen("conversation")) return;
  // What is being read stays, even when the monitor has dropped it.
  if (transcript || session !== shown.session) shown = { session, transcript };
  drawConversation();
  traffic = { totals: status.totals, warned: warnedBranches(status), conversation: shown.transcript };
  picture.view?.update(traffic);
  if (reveal("evidence")) {
    showMessage();
    showPath();
  }
}
