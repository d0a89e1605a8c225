// The sections on users and groups.

import { badge, html } from "./dom.js";
import { editButton } from "./editor.js";
import { GROUP, USER } from "./fields.js";
import { model } from "./model.js";
import { count, empty, matches, paged, sourceBadge } from "./parts.js";

/** @import { Child } from "./dom.js" */
/** @import { Kind } from "./fields.js" */
/** @import { Browsing } from "./parts.js" */

const ROWS_SHOWN = 50;
const MEMBERS_SHOWN = 6;

/**
 * @template {{id: string, source: string}} T
 * @param {Kind} kind
 * @param {T[]} entries
 * @param {Record<string, (entry: T) => Child>} columns On a phone, only the first is shown.
 */
function table(kind, entries, columns) {
  /** @param {number} index */
  const look = (index) => ({ class: index > 0 && "optional" });
  /** @param {T} entry */
  const row = (entry) => html("tr", { "data-key": entry.id },
    html("th", { scope: "row" }, `${entry.id} `, sourceBadge(entry)),
    ...Object.values(columns).map((cell, index) => html("td", look(index), cell(entry))),
    html("td", {}, editButton(kind, entry)));
  const headings = Object.keys(columns).map((name, index) => html("th", look(index), name));
  return html("div", { class: "card table" }, html("table", {},
    html("thead", {}, html("tr", {}, html("th", {}, "ID"), ...headings, html("td"))),
    html("tbody", {}, ...entries.map(row))));
}

/** @param {Browsing} browsing */
export function usersView(browsing) {
  const { users, server } = model;
  if (!users) return [];
  if (users.length === 0) return [empty("No users yet", "Add one for each radio, with the password that its agent will use. Then put them in a group.")];
  return paged(users.filter(({ id }) => matches(id, browsing)), ROWS_SHOWN, browsing, (shown) => [table(USER, shown, {
    Priority: ({ priority }) => String(priority),
    Rights: (user) => [user.emergency && "emergency", user.imminent_peril && "imminent peril", user.unstoppable && "gateway"].filter(Boolean).join(", ") || "none",
    Password: ({ has_password }) => (has_password ? "set" : server?.security === "secure" ? badge("None: cannot log in", "warn") : "none"),
  })]);
}

/** @param {string[]} members */
function roll(members) {
  const more = members.length - MEMBERS_SHOWN;
  return (members.slice(0, MEMBERS_SHOWN).join(", ") || "none") + (more > 0 ? ` and ${more.toLocaleString("en")} more` : "");
}

/** @param {Browsing} browsing */
export function groupsView(browsing) {
  const { groups, calls } = model;
  if (!groups) return [];
  if (groups.length === 0) return [empty("No groups yet", "A group is the users who hear each other. Add the users first, then a group with them as members.")];
  const sizes = new Map(calls?.map(({ group, participants }) => [group, participants.length]));
  const wanted = groups.filter(({ id, members }) => [id, ...members].some((name) => matches(name, browsing)));
  return paged(wanted, ROWS_SHOWN, browsing, (shown) => [table(GROUP, shown, {
    Now: ({ id }) => (sizes.has(id) ? badge(count(sizes.get(id) ?? 0, "participant"), "good") : "no call"),
    Members: ({ members }) => roll(members),
    Call: ({ call }) => call,
    Delivery: ({ delivery }) => delivery.mode,
  })]);
}
