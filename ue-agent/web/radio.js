// The push-to-talk page: joins the button, the microphone and the speaker to the agent.

import { watchButton } from "./button.js";
import { explain, request } from "./client.js";
import { badge, byId, channelBadge, html, update } from "./dom.js";
import { speak, stayConnected, tell } from "./link.js";
import { openMicrophone, whyNoMicrophone } from "./microphone.js";
import { Speaker } from "./speaker.js";
import { describeFloor, setback } from "./wording.js";

/** @import { Group } from "./wording.js" */
/** @typedef {{user: string, registered: boolean, reason: string | null, selected: string | null, groups: Group[]}} Status */

const talk = /** @type {HTMLButtonElement} */ (byId("talk"));
const picker = /** @type {HTMLSelectElement} */ (byId("group"));
const emergency = /** @type {HTMLInputElement} */ (byId("emergency"));
const level = /** @type {HTMLMeterElement} */ (byId("level"));
const speaker = new Speaker();

/** @type {Status | undefined} */
let status;
let [chosen, trouble, refusal, noMicrophone] = ["", "", "", whyNoMicrophone()];
let [isHeld, hasMicrophone, isOpening] = [false, false, false];
let [position, levelTimer] = [1, 0];

/** @param {Group} group */
function facts({ channel, not_mbms, switches, frames, urgency, talkers, participants }) {
  return [
    html("dt", {}, "Talker"),
    html("dd", { id: "talkers" }, talkers.join(", ") || "nobody", urgency !== "normal" && " ", urgency !== "normal" && badge(urgency.replace("_", " "), "bad")),
    html("dt", {}, "Channel"),
    html("dd", { id: "channel" }, channelBadge(channel), not_mbms && html("small", {}, not_mbms)),
    participants && html("dt", {}, "In range"),
    participants && html("dd", { id: "participants" }, participants.join(", ")),
    html("dt", {}, "Switches"),
    html("dd", {}, `${switches}, with ${frames.lost} frames lost`),
  ];
}

function render() {
  const group = status?.groups.find(({ id }) => id === status?.selected);
  const idle = status ? { title: "No group", hint: "Add one under groups in the agent's file." } : { title: "Not connected", hint: "" };
  const { state, title, hint } = group ? describeFloor(group, position) : { state: "idle", ...idle };
  const isDirect = group?.channel === "off_network";
  const isUrgent = !!group && group.urgency !== "normal";
  update(byId("identity"), status && html("strong", {}, status.user), status?.registered ? badge("Registered", "good") : badge(isDirect ? "No server" : "Offline", "bad"));
  update(byId("trouble"), status && !status.registered && !isDirect ? `Not registered: ${status.reason}` : trouble);
  update(picker, ...(status?.groups ?? []).map(({ id }) => html("option", { value: id, "data-key": id }, id)));
  if (picker.value !== chosen) picker.value = chosen;
  picker.disabled = isHeld || !group;
  update(byId("facts"), ...(group ? facts(group) : []));
  update(byId("floor"), title);
  update(byId("reason"), refusal || hint);
  update(byId("no-microphone"), noMicrophone);
  update(byId("start"), whyNoMicrophone() ? "Turn on sound" : speaker.isOn ? "Turn on the microphone" : "Turn on sound and microphone");
  byId("stage").dataset.state = refusal && isHeld && state === "idle" ? "refused" : state;
  byId("stage").toggleAttribute("data-urgent", isUrgent || emergency.checked);
  byId("start").hidden = speaker.isOn && (hasMicrophone || !isSecureContext);
  byId("end-emergency").hidden = !isUrgent;
  talk.disabled = !group || !hasMicrophone;
  talk.ariaPressed = String(isHeld);
}

/** @param {Int16Array} samples */
function showLevel(samples) {
  level.value = Math.sqrt(samples.reduce((peak, sample) => Math.max(peak, Math.abs(sample)), 0) / 0x8000);
  clearTimeout(levelTimer);
  levelTimer = setTimeout(() => (level.value = 0), 200);
}

function press() {
  if (isHeld) return;
  [isHeld, refusal] = [true, ""];
  tell({ type: "press", emergency: emergency.checked });
  render();
}

function release() {
  if (!isHeld) return;
  isHeld = false;
  tell({ type: "release" });
  render();
}

/** @param {Int16Array<ArrayBuffer>} frame */
function onFrame(frame) {
  if (!isHeld) return;
  speak(frame);
  showLevel(frame);
}

async function start() {
  void speaker.turnOn().then(render);
  if (hasMicrophone || isOpening || whyNoMicrophone()) return;
  [isOpening, noMicrophone] = [true, ""];
  hasMicrophone = await openMicrophone(onFrame, (why) => {
    [hasMicrophone, noMicrophone] = [false, why];
    release();
    render();
  });
  isOpening = false;
  render();
  talk.focus();
}

/** @param {Status} fresh */
function onStatus(fresh) {
  const isKnown = fresh.groups.some(({ id }) => id === chosen);
  if (!isKnown) chosen = fresh.groups[0]?.id ?? "";
  if (chosen && fresh.selected !== chosen) tell({ type: "select", group: chosen });
  [status, trouble] = [fresh, ""];
}

/** @param {any} message */
function onMessage(message) {
  if (message.type === "status") onStatus(message);
  else if (message.type === "error" || message.group === chosen) {
    if (message.type === "queued") position = message.position;
    const isNewTalk = message.type === "talkers" && message.talkers.length > 0 && !isHeld;
    refusal = setback(message) ?? (isNewTalk ? "" : refusal);
  }
  render();
}

byId("start").onclick = start;
picker.onchange = () => {
  [chosen, refusal] = [picker.value, ""];
  tell({ type: "select", group: chosen });
  // The arrow keys also change it, and must keep their place.
  if (picker.matches(":hover")) talk.focus();
};
emergency.addEventListener("click", ({ detail }) => {
  // After a click by pointer, the space bar must talk, and not untick the box.
  if (detail > 0) talk.focus();
  render();
});
byId("end-emergency").onclick = async () => {
  emergency.checked = false;
  refusal = await request("DELETE", `v1/groups/${encodeURIComponent(chosen)}/emergency`).then(() => "", explain);
  render();
};
watchButton(talk, press, release);
void stayConnected({
  onMessage,
  onSound(samples) {
    speaker.play(samples);
    if (!isHeld && speaker.isOn) showLevel(samples);
  },
  onClosed(why) {
    [status, trouble, isHeld] = [undefined, why, false];
    render();
  },
});
