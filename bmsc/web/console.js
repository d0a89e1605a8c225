// The console's frame: its sections, its filter and the state of the connection.

import { bearersView } from "./bearers.js";
import { callsView } from "./calls.js";
import { signOut, token } from "./client.js";
import { groupsView, usersView } from "./directory.js";
import { badge, byId, html, update } from "./dom.js";
import { openEditor } from "./editor.js";
import { BEARER, GROUP, USER } from "./fields.js";
import { follow, mayChange, model, refresh } from "./model.js";

const CALLS = { name: "calls", title: "Calls", view: callsView, kind: undefined, filter: "group or user" };
const SECTIONS = [
  CALLS,
  { name: "bearers", title: "Bearers", view: bearersView, kind: BEARER, filter: "TMGI" },
  { name: "groups", title: "Groups", view: groupsView, kind: GROUP, filter: "group or member" },
  { name: "users", title: "Users", view: usersView, kind: USER, filter: "ID" },
];

const filter = /** @type {HTMLInputElement} */ (byId("filter"));
let page = 0;

function section() {
  return SECTIONS.find(({ name }) => location.hash === `#${name}`) ?? CALLS;
}

function serverFacts() {
  const { server, trouble } = model;
  if (!server) return [];
  return [
    html("small", { class: "optional" }, `${server.domain} · ${server.version}`),
    server.security === "secure" ? badge("Secure") : badge("Open mode", "warn"),
    !mayChange() && badge("Read-only"),
    trouble ? badge("Reconnecting", "bad") : badge("Live", "good"),
    !!token() && html("button", { click: signOut }, "Sign out"),
  ];
}

/** @param {number} wanted */
function turnTo(wanted) {
  page = wanted;
  render();
}

function render() {
  const current = section();
  const { kind } = current;
  update(byId("tabs"), ...SECTIONS.map(({ name, title }) => html("a", { href: `#${name}`, "aria-current": name === current.name && "page" }, title)));
  update(byId("server"), ...serverFacts());
  update(byId("trouble"), model.trouble);
  update(byId("heading"), current.title);
  update(byId("add"), `Add ${kind?.name ?? ""}`);
  byId("add").hidden = !kind || !mayChange();
  byId("add").onclick = () => kind && openEditor(kind);
  filter.placeholder = `Filter by ${current.filter}`;
  const content = current.view({ filter: filter.value, page, turnTo });
  update(byId("view"), ...(content.length > 0 ? content : [html("p", { class: "muted" }, "Loading…")]));
  byId("view").toggleAttribute("data-stale", !!model.trouble);
}

filter.oninput = () => turnTo(0);
addEventListener("hashchange", () => {
  filter.value = "";
  refresh();
  turnTo(0);
});
render();
void follow(() => section().name, render);
