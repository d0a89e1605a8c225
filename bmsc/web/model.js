// What the console knows of the server, kept fresh by polling and by its events.

import { explain, request, send, sleep } from "./client.js";
import { noteCalls, noteEvent, noteOutage } from "./history.js";

/**
 * @typedef {{user: string, channel: string, switches: number}} Participant
 * @typedef {{tmgi: string, address: string, listeners: number}} Subchannel
 * @typedef {{group: string, call: string, broadcast: boolean, urgency: string, talkers: string[], queue: string[],
 *   participants: Participant[], subchannels: Subchannel[], node?: string}} Call
 * @typedef {{packets: number, bytes: number}} Amount
 * @typedef {{suspended: boolean, lent: {group: string, address: string}[], sent: Amount, saved: Amount}} BearerState
 * @typedef {{tmgi: string, source: string, interface?: string, mb2u?: {to: string}, general_purpose: string,
 *   subchannels: string[], state?: BearerState}} Bearer
 * @typedef {{id: string, source: string, priority: number, has_password: boolean, emergency: boolean,
 *   imminent_peril: boolean, unstoppable: boolean}} User
 * @typedef {{id: string, source: string, call: string, members: string[], delivery: {mode: string}}} Group
 */

const POLL_MS = 1000;
const EVENT_LAG_MS = 100;
/** Users and groups have no events, and their lists may be long. */
const DIRECTORY_MS = 10_000;
/** The pause is at least this many times the last poll, so that a big server is not kept busy. */
const RESTRAINT = 4;

export const model = {
  /** @type {{version: string, domain: string, security: string, access: string} | undefined} */
  server: undefined,
  /** @type {Call[] | undefined} */
  calls: undefined,
  /** @type {Bearer[] | undefined} */
  bearers: undefined,
  /** @type {User[] | undefined} */
  users: undefined,
  /** @type {Group[] | undefined} */
  groups: undefined,
  /** Why all this may be out of date. */
  trouble: "",
};

let isStale = true;
let directoryDue = 0;

export function mayChange() {
  return model.server?.access === "admin";
}

/** Has everything read again at once. */
export function refresh() {
  [isStale, directoryDue] = [true, 0];
}

/** @param {string} list */
async function readAll(list) {
  const items = [];
  for (let query = ""; ;) {
    const page = await request("GET", `v1/${list}${query}`);
    items.push(...page.items);
    if (!page.next) return items;
    query = `?after=${encodeURIComponent(page.next)}`;
  }
}

/** @param {string} section */
async function poll(section) {
  const asked = performance.now();
  model.server = await request("GET", "v1/server");
  [model.calls, model.bearers] = await Promise.all([readAll("calls"), readAll("bearers")]);
  noteCalls(model.calls, asked);
  if ((section === "users" || section === "groups") && asked >= directoryDue) {
    directoryDue = asked + DIRECTORY_MS;
    model[section] = await readAll(section);
  }
}

async function readEvents() {
  const reader = (await send("v1/events", () => ({}))).body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", read; (read = await reader?.read())?.value !== undefined;) {
    const lines = (rest + read?.value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines.filter((text) => text.startsWith("data:"))) {
      noteEvent(JSON.parse(line.slice("data:".length)));
      isStale = true;
    }
  }
}

async function followEvents() {
  for (;;) {
    // The poll is what reports a server that has gone.
    await readEvents().catch(refresh);
    await sleep(POLL_MS);
  }
}

/**
 * @param {() => string} section The one that is shown.
 * @param {() => void} onChange
 */
export async function follow(section, onChange) {
  for (let isFollowing = false; ;) {
    const began = performance.now();
    isStale = false;
    try {
      await poll(section());
      model.trouble = "";
      if (!isFollowing) void followEvents();
      isFollowing = true;
    } catch (error) {
      model.trouble = error instanceof TypeError ? "bmsc does not answer. Trying again." : explain(error);
      directoryDue = 0;
      noteOutage();
    }
    onChange();
    // The time may have gone on a sign-in, hence the cap.
    await sleep(Math.min(RESTRAINT * (performance.now() - began), 3 * POLL_MS));
    do await sleep(EVENT_LAG_MS);
    while (!isStale && performance.now() < began + POLL_MS);
  }
}
