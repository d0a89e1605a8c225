// Calls the API of the program that served the page, and asks for its token when it wants one.

import { html } from "./dom.js";

const KEY = "token";
const PATIENCE_MS = 15_000;

/** An answer of the API that is not a success. */
export class Problem extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Problem ? error.message : "There is no answer. Check the connection, and try again.";
}

/** @param {number} milliseconds */
export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/** Takes `#token=...` out of the address, so that it stays out of bookmarks and shared links. */
function takeFromFragment() {
  const given = /^#token=(.+)/.exec(location.hash)?.[1];
  if (!given) return false;
  // A token may hold + and &, which a query would read otherwise.
  const decoded = new URLSearchParams(`token=${given.replace(/[+&]/g, encodeURIComponent)}`).get("token");
  if (decoded && /^[ -~]+$/.test(decoded)) sessionStorage.setItem(KEY, decoded);
  history.replaceState(null, "", location.pathname);
  return true;
}

takeFromFragment();
addEventListener("hashchange", () => takeFromFragment() && location.reload());

export function token() {
  return sessionStorage.getItem(KEY);
}

export function signOut() {
  sessionStorage.removeItem(KEY);
  location.reload();
}

/** @type {Promise<void> | undefined} */
let asking;

/** @param {string} complaint */
function askForToken(complaint) {
  const input = html("input", { type: "password", name: "token", required: true, pattern: "[ -~]+", autocomplete: "off" });
  const hint = document.querySelector("meta[name=token-hint]")?.getAttribute("content");
  const form = html("form", { class: "stack", method: "dialog" },
    html("h2", { id: "sign-in" }, `Sign in to ${document.title}`),
    html("p", { class: "muted" }, hint),
    html("label", {}, "Token", input),
    html("p", { class: "notice bad", role: "alert" }, complaint),
    html("button", { class: "primary" }, "Sign in"));
  const dialog = html("dialog", { class: "sign-in", "aria-labelledby": "sign-in" }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      if (input.validity.valid) sessionStorage.setItem(KEY, input.value.trim());
      dialog.remove();
      asking = undefined;
      resolve(undefined);
    };
  });
}

/**
 * Gives a successful response, after as many sign-ins as that takes.
 * @param {string} path
 * @param {() => RequestInit} options
 */
export async function send(path, options) {
  for (;;) {
    await asking;
    const [used, init] = [token(), options()];
    const headers = new Headers(init.headers);
    if (used) headers.set("Authorization", `Bearer ${used}`);
    const response = await fetch(path, { ...init, headers, cache: "no-store" });
    if (response.ok) return response;
    const detail = (await response.json().catch(() => null))?.detail ?? `The answer was ${response.status}.`;
    if (response.status !== 401 && response.status !== 429) throw new Problem(response.status, detail);
    if (used === token()) {
      sessionStorage.removeItem(KEY);
      asking ??= askForToken(used ? detail : "");
    }
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 * @returns {Promise<any>} The JSON of the answer, if it has any.
 */
export async function request(method, path, body) {
  const content = body ? { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } } : {};
  const response = await send(path, () => ({ method, signal: AbortSignal.timeout(PATIENCE_MS), ...content }));
  return response.status === 204 ? null : response.json();
}
