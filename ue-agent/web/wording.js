// Puts the floor's states and events into words.

/**
 * @typedef {object} Group
 * @property {string} id
 * @property {string | null} session
 * @property {string | null} reason
 * @property {string} urgency
 * @property {string} channel
 * @property {string | null} not_mbms
 * @property {string} floor
 * @property {string[]} talkers
 * @property {string[] | null} participants
 * @property {number} switches
 * @property {{lost: number}} frames
 */

/** @type {Record<string, string>} */
const CAUSES = {
  another_has_permission: "someone else has the floor",
  only_one_participant: "nobody else is in the call",
  only_one_user: "nobody else is in the call",
  retry_after: "you must wait a moment after your last talk",
  receive_only: "you may only listen in this group",
  no_resource_available: "there is no room for your request",
  group_does_not_exist: "those in range know no such group",
  unidentified_participant: "those in range do not know you",
  group_call_setup_required: "you are no longer in the call",
  no_resources: "the server has no room",
  queue_full: "the queue is full",
  too_long: "you reached the talk limit",
  no_permission: "you have no permission to talk",
  pre_empted: "someone with a higher priority took over",
};

/**
 * Why an event ends or spoils a talk, or nothing if it does not.
 * @param {{type: string, cause?: string, detail?: string, retry_after?: number}} event
 */
export function setback({ type, cause = "", detail, retry_after }) {
  // The agent is already setting the call up, and asks again by itself.
  if (cause === "group_call_setup_required" && detail) return undefined;
  const why = detail ?? CAUSES[cause] ?? "the server or its operator decided so";
  const wait = retry_after ? ` Try again in ${retry_after} s.` : "";
  return {
    denied: `Denied: ${why}.`,
    error: `Not sent: ${why}.`,
    revoked: `Cut off: ${why}.${wait}`,
    timeout: "The server did not answer.",
    talk_limit_near: "Your talk time is nearly up.",
    floor_lost: "The server freed the floor, since no voice reached it.",
    buffer_full: "Only the first 20 s of what you said while waiting are kept.",
  }[type];
}

/**
 * @param {Group} group
 * @param {number} position In the queue.
 * @returns {{state: string, title: string, hint: string}}
 */
export function describeFloor({ floor, talkers, session, reason }, position) {
  const others = `${talkers.join(" and ")} ${talkers.length > 1 ? "are" : "is"} talking`;
  const kept = "Keep holding. What you say now is kept, and sent when the floor is yours.";
  if (floor === "has_permission") return { state: "talking", title: "You are talking", hint: "Let go when you are done." };
  if (floor === "pending_request") return { state: "waiting", title: "Asking for the floor", hint: kept };
  if (floor === "queued") return { state: "waiting", title: `Number ${position} in the queue`, hint: kept };
  if (floor === "pending_revoke") return { state: "refused", title: "You were cut off", hint: "" };
  if (floor === "pending_release") return { state: "idle", title: "Letting go", hint: "" };
  if (!session) return { state: "idle", title: "No call", hint: reason ?? "" };
  if (talkers.length) return { state: "idle", title: others, hint: "" };
  return { state: "idle", title: "The floor is free", hint: "" };
}
