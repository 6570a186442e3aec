// The address bar names what is in view: a `client`, a `conversation`, and a `message` in that.

import { byId, element } from "./dom.js";

export const chosen = (what) => new URLSearchParams(location.hash.slice(1)).get(what);

export function link(text, choice) {
  const node = element("a", "", text);
  node.href = `#${new URLSearchParams(Object.entries(choice).filter(([, value]) => value))}`;
  return node;
}

export const links = {
  client: (client) => link(client, { client }),
  session: (conversation, text, message) => link(text, { conversation, message }),
};

let awaited = null;

// Whether that part has just been chosen. If so, the page is scrolled to it.
export function reveal(id) {
  if (awaited !== id) return false;
  awaited = null;
  byId(id).scrollIntoView({ block: "nearest" });
  if (byId(id).getBoundingClientRect().top < 0 || byId(id).offsetHeight > innerHeight) byId(id).scrollIntoView();
  return true;
}

export function onChoice(redraw) {
  const choose = () => {
    awaited = chosen("conversation") ? "evidence" : chosen("client") ? "client" : null;
    redraw();
  };
  addEventListener("hashchange", choose);
  addEventListener("click", ({ target }) => target.closest("a")?.href === location.href && choose());
  choose();
}
