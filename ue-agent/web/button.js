// The talk button: held by a pointer, a finger or the space bar, and let go of whenever in doubt.

/**
 * @param {HTMLButtonElement} button
 * @param {() => void} press
 * @param {() => void} release It must bear being called when nothing is pressed.
 */
export function watchButton(button, press, release) {
  button.addEventListener("pointerdown", (event) => {
    if (event.button !== 0 || button.disabled) return;
    button.setPointerCapture(event.pointerId);
    press();
  });
  // A long touch would otherwise open a menu, and end the talk.
  button.addEventListener("contextmenu", (event) => event.preventDefault());
  for (const name of ["pointerup", "pointercancel", "lostpointercapture"]) button.addEventListener(name, release);

  /** @param {KeyboardEvent} event */
  const isTalkKey = ({ code, target }) => {
    // A control that was reached by Tab keeps its own use of the space bar.
    const isTaken = target !== button && target instanceof Element && target.matches("button, input, select");
    return code === "Space" ? !isTaken : code === "Enter" && target === button;
  };
  addEventListener("keydown", (event) => {
    if (!isTalkKey(event)) return;
    event.preventDefault();
    if (!event.repeat && !button.disabled) press();
  });
  addEventListener("keyup", ({ code }) => (code === "Space" || code === "Enter") && release());

  for (const name of ["blur", "pagehide"]) addEventListener(name, release);
  document.addEventListener("visibilitychange", release);
}
