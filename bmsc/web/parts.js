// The pieces that several sections show: numbers, figures, empty states and pages of a long list.

import { badge, html } from "./dom.js";

/** @import { Bearer } from "./model.js" */
/** @typedef {{filter: string, page: number, turnTo: (page: number) => void}} Browsing */

/**
 * @param {number} number
 * @param {string} one
 * @param {string} many
 */
export function count(number, one, many = `${one}s`) {
  return `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
}

/** @param {number} number */
export function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, number)) / 3));
  return `${(number / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/**
 * @param {string} name
 * @param {string} value
 * @param {string} remark
 * @param {string} look
 */
export function figure(name, value, remark, look = "") {
  return html("div", { class: look }, html("dt", {}, name), html("dd", {}, value, html("small", {}, remark)));
}

/**
 * What the bearers have saved, after all that they have cost.
 * @param {Bearer[]} bearers
 * @param {string} look
 */
export function saving(bearers, look = "") {
  /** @param {"sent" | "saved"} kind */
  const total = (kind) => bearers.reduce((sum, { state }) => sum + (state?.[kind].bytes ?? 0), 0);
  const [sent, saved] = [total("sent"), total("saved")];
  if (saved <= sent) return figure("Traffic saved", "None yet", `${bytes(sent)} sent in place of ${bytes(saved)}`, look);
  return figure("Traffic saved", bytes(saved - sent), `${Math.round(100 - (100 * sent) / saved)}% less than by unicast`, look);
}

/**
 * @param {string} title
 * @param {string} advice
 */
export function empty(title, advice) {
  return html("section", { class: "card empty" }, html("h3", {}, title), html("p", {}, advice));
}

/** @param {{source: string}} entry */
export function sourceBadge({ source }) {
  return source === "file" && badge("From the file");
}

/**
 * @param {string} text
 * @param {Browsing} browsing
 */
export function matches(text, { filter }) {
  return text.toLowerCase().includes(filter.trim().toLowerCase());
}

/**
 * One page of what the filter has left, with the way to the others.
 * @template T
 * @param {T[]} items
 * @param {number} size
 * @param {Browsing} browsing
 * @param {(items: T[]) => Element[]} show
 */
export function paged(items, size, { page: wanted, filter, turnTo }, show) {
  if (items.length === 0) return [empty(`Nothing matches “${filter}”`, "Clear the filter to see everything.")];
  const last = Math.ceil(items.length / size) - 1;
  const page = Math.min(wanted, last);
  const shown = items.slice(page * size, (page + 1) * size);
  const pager = html("div", { class: "row", "data-key": "pager" },
    html("span", { class: "muted" }, `${page * size + 1} to ${page * size + shown.length} of ${items.length.toLocaleString("en")}`),
    html("button", { class: "end", disabled: page === 0, click: () => turnTo(page - 1) }, "Previous"),
    html("button", { disabled: page === last, click: () => turnTo(page + 1) }, "Next"));
  return last > 0 ? [pager, ...show(shown)] : show(shown);
}
