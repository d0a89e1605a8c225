// Remembers each participant's channel and talk over the last minute, while the page is open.

/** @import { Call } from "./model.js" */
/** @typedef {{at: number, value: string}} Change An empty value is a gap. */
/** @typedef {{channel: Change[], talk: Change[]}} Track */

export const WINDOW_MS = 60_000;

/** @type {Map<string, Map<string, Track>>} */
const groups = new Map();

/**
 * @param {string} group
 * @param {string} user
 */
export function track(group, user) {
  const users = groups.get(group) ?? new Map();
  /** @type {Track} */
  const found = users.get(user) ?? { channel: [], talk: [] };
  groups.set(group, users.set(user, found));
  return found;
}

/**
 * @param {Change[]} changes
 * @param {string} value
 * @param {number} knownAt Something learnt since then is the fresher, and stands.
 */
function note(changes, value, knownAt = Infinity) {
  const [last, now] = [changes.at(-1), performance.now()];
  if (value !== (last?.value ?? "") && (!last || last.at <= knownAt)) changes.push({ at: now, value });
  while ((changes[1]?.at ?? now) < now - WINDOW_MS) changes.shift();
}

/**
 * Events give the exact times, and catch what is over between two polls.
 * @param {{type: string, group: string, user: string, channel: string, talkers: string[]}} event
 */
export function noteEvent({ type, group, user, channel, talkers }) {
  if (type === "switched") note(track(group, user).channel, channel);
  if (type === "left") note(track(group, user).channel, "");
  if (type !== "talkers") return;
  groups.get(group)?.forEach(({ talk }, id) => note(talk, talkers.includes(id) ? "talk" : ""));
}

/**
 * @param {Call[]} calls
 * @param {number} asked When they were asked for.
 */
export function noteCalls(calls, asked) {
  const present = new Set();
  for (const { group, participants, talkers } of calls) {
    for (const { user, channel } of participants) {
      const found = track(group, user);
      note(found.channel, channel, asked);
      note(found.talk, talkers.includes(user) ? "talk" : "", asked);
      present.add(found);
    }
  }
  closeAllBut(present, asked);
}

export function noteOutage() {
  closeAllBut(new Set(), Infinity);
}

/**
 * @param {Set<Track>} present
 * @param {number} knownAt
 */
function closeAllBut(present, knownAt) {
  for (const [group, users] of groups) {
    for (const [user, found] of users) {
      if (present.has(found)) continue;
      note(found.channel, "", knownAt);
      note(found.talk, "", knownAt);
      if (!found.channel.some(({ value }) => value)) users.delete(user);
    }
    if (users.size === 0) groups.delete(group);
  }
}
