// The section on live calls: who talks, who waits, and each participant's channel.

import { actionButton } from "./actions.js";
import { badge, channelBadge, html } from "./dom.js";
import { track } from "./history.js";
import { mayChange, model } from "./model.js";
import { count, empty, figure, matches, paged, saving } from "./parts.js";
import { axis, legend, timeline } from "./timeline.js";

/** @import { Call, Participant } from "./model.js" */
/** @import { Browsing } from "./parts.js" */

const CALLS_SHOWN = 10;
const PARTICIPANTS_SHOWN = 25;
const WAITERS_SHOWN = 8;

/** @param {Call[]} calls */
function summary(calls) {
  const participants = calls.flatMap((call) => call.participants);
  const onMbms = participants.filter(({ channel }) => channel === "mbms").length;
  const waiting = calls.reduce((sum, { queue }) => sum + queue.length, 0);
  const talking = calls.reduce((sum, { talkers }) => sum + talkers.length, 0);
  const switches = participants.reduce((sum, participant) => sum + participant.switches, 0);
  return html("dl", { class: "figures" },
    figure("Calls", calls.length.toLocaleString("en"), `${talking} talking, ${waiting} waiting`, "card"),
    figure("Participants", participants.length.toLocaleString("en"), `${count(switches, "switch", "switches")} of channel`, "card"),
    figure("On multicast", `${Math.round((100 * onMbms) / (participants.length || 1))}%`, `${onMbms} of ${participants.length}`, "card"),
    saving(model.bearers ?? [], "card"));
}

/** @param {Call} call */
function floor({ group, talkers, queue }) {
  const more = queue.length > WAITERS_SHOWN ? ` and ${queue.length - WAITERS_SHOWN} more` : "";
  const talking = html("span", {}, html("strong", {}, talkers.join(", ")), talkers.length > 1 ? " are talking" : " is talking");
  return html("div", { class: "floor row" },
    talkers.length > 0 ? talking : html("span", { class: "muted" }, "The floor is free"),
    html("span", { class: "muted" }, queue.length > 0 && `Waiting: ${queue.slice(0, WAITERS_SHOWN).join(", ")}${more}`),
    talkers.length > 0 && mayChange() && actionButton("Revoke", `v1/calls/${encodeURIComponent(group)}/revoke`, "danger end"));
}

/**
 * @param {Call} call
 * @param {Participant} participant
 */
function lane({ group, talkers, queue }, { user, channel, switches }) {
  const role = talkers.includes(user) ? badge("talks", "talk") : queue.includes(user) && badge("waits");
  return html("div", { class: "lane", "data-key": user },
    html("span", {}, `${user} `, role),
    html("span", {}, channelBadge(channel)),
    timeline(track(group, user)),
    html("small", {}, count(switches, "switch", "switches")));
}

/**
 * @param {Call} call
 * @param {Browsing} browsing
 */
function card(call, browsing) {
  const { group, urgency, participants, subchannels } = call;
  const wanted = matches(group, browsing) ? participants : participants.filter(({ user }) => matches(user, browsing));
  const hidden = wanted.length - PARTICIPANTS_SHOWN;
  const carriers = subchannels.map(({ address, tmgi }) => `${address} on bearer ${tmgi}`).join(", ");
  return html("section", { class: "card stack call", "data-key": group, "data-urgent": urgency !== "normal" },
    html("div", { class: "row" },
      html("h3", {}, group),
      urgency !== "normal" && badge(urgency.replace("_", " "), "bad"),
      badge(call.broadcast ? "broadcast" : call.call),
      call.node !== undefined && badge(`node ${call.node}`),
      html("span", { class: "muted" }, `${count(participants.length, "participant")} · ${carriers || "no subchannel"}`),
      legend()),
    floor(call),
    html("div", {}, ...wanted.slice(0, PARTICIPANTS_SHOWN).map((participant) => lane(call, participant)), axis()),
    hidden > 0 && html("small", {}, `${hidden.toLocaleString("en")} more are not shown. Filter by a name to find one.`));
}

/** @param {Browsing} browsing */
export function callsView(browsing) {
  const { calls } = model;
  if (!calls) return [];
  if (calls.length === 0) {
    return [summary(calls), empty("No call is running", "Add users and a group with them as members, then start a ue-agent for each. A call appears here as soon as the first one joins.")];
  }
  const wanted = calls.filter(({ group, participants }) => matches(group, browsing) || participants.some(({ user }) => matches(user, browsing)));
  // An emergency must never be on a later page.
  wanted.sort((a, b) => Number(a.urgency === "normal") - Number(b.urgency === "normal"));
  return [summary(calls), ...paged(wanted, CALLS_SHOWN, browsing, (shown) => shown.map((call) => card(call, browsing)))];
}
