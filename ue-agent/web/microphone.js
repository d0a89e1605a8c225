// Opens the browser's microphone, or says why it cannot.

const STILL_LISTENS = "You can still listen.";
/** Just under half of 16 kHz, so that nothing higher folds into the speech. */
const CUTOFF_HZ = 7000;

/** Why this page can have no microphone, or nothing if it can. */
export function whyNoMicrophone() {
  if (isSecureContext) return "";
  return `No microphone: a browser gives one only to a page on localhost or HTTPS. ${STILL_LISTENS}`;
}

/**
 * @param {(frame: Int16Array<ArrayBuffer>) => void} onFrame
 * @param {(why: string) => void} onLost Also called if it never opens.
 * @returns {Promise<boolean>} Whether it is open.
 */
export async function openMicrophone(onFrame, onLost) {
  // At the device's own rate, since not every browser resamples a microphone.
  const context = new AudioContext();
  /** @param {string} why */
  const lose = (why) => {
    void context.close();
    onLost(`No microphone: ${why}. ${STILL_LISTENS}`);
  };
  try {
    await context.audioWorklet.addModule("assets/capture.js");
    const stream = await navigator.mediaDevices.getUserMedia({ audio: true });
    stream.getTracks().forEach((track) => (track.onended = () => lose("it was unplugged or switched off")));
    const capture = new AudioWorkletNode(context, "capture", { channelCount: 1, channelCountMode: "explicit" });
    capture.port.onmessage = (message) => onFrame(message.data);
    const filter = () => new BiquadFilterNode(context, { type: "lowpass", frequency: CUTOFF_HZ, Q: -3 });
    context.createMediaStreamSource(stream).connect(filter()).connect(filter()).connect(capture).connect(context.destination);
    return true;
  } catch (error) {
    const name = error instanceof Error ? error.name : "";
    if (name === "NotAllowedError") lose("allow it in the browser's settings for this site");
    else lose(name === "NotFoundError" ? "this device has none" : String(error));
    return false;
  }
}
