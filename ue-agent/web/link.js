// The WebSocket to the agent, opened again whenever it closes.

import { explain, request, sleep, token } from "./client.js";

const RETRY_MS = 1000;
/** The agent sends its status every second. */
const SILENCE_MS = 10_000;
/** Ten seconds of speech. */
const MAX_UNSENT_BYTES = 320_000;

/**
 * @typedef {object} Listener
 * @property {(message: any) => void} onMessage
 * @property {(samples: Int16Array) => void} onSound
 * @property {(why: string) => void} onClosed
 */

/** @type {WebSocket | undefined} */
let socket;

/** @param {object} order */
export function tell(order) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(order));
}

/** @param {Int16Array<ArrayBuffer>} frame */
export function speak(frame) {
  if (socket?.readyState === WebSocket.OPEN && socket.bufferedAmount < MAX_UNSENT_BYTES) socket.send(frame);
}

/** A browser cannot set Authorization on a WebSocket, so the token goes as a subprotocol. */
function protocols() {
  const bytes = [...new TextEncoder().encode(token() ?? "")];
  return ["ptt", `token.${bytes.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`];
}

/**
 * @param {Listener} listener
 * @returns {Promise<string>} Why it ended.
 */
function converse({ onMessage, onSound }) {
  const opened = new WebSocket(new URL("v1/audio", location.href).href.replace(/^http/, "ws"), protocols());
  socket = opened;
  opened.binaryType = "arraybuffer";
  return new Promise((resolve) => {
    const end = (reason = "") => {
      opened.onmessage = null;
      opened.close();
      resolve(reason || "The connection to the agent is lost. Trying again.");
    };
    let watchdog = setTimeout(end, SILENCE_MS);
    opened.onclose = ({ reason }) => end(reason);
    opened.onmessage = ({ data }) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(end, SILENCE_MS);
      if (typeof data === "string") onMessage(JSON.parse(data));
      else onSound(new Int16Array(data));
    };
  });
}

/** @param {Listener} listener */
export async function stayConnected(listener) {
  for (;;) {
    // A WebSocket hides why it was refused, so an ordinary request goes first.
    listener.onClosed(await request("GET", "v1/status").then(() => converse(listener), explain));
    await sleep(RETRY_MS);
  }
}
