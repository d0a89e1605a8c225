// Draws one participant's last minute.

import { html, svg } from "./dom.js";
import { WINDOW_MS } from "./history.js";

/** @import { Change, Track } from "./history.js" */

/** In percent: a fallback of a few milliseconds must still be seen. */
const THINNEST = 0.25;

/**
 * @param {Change[]} changes
 * @param {{y: number, height: number}} band
 */
function bars(changes, band) {
  const now = performance.now();
  /** @param {number} at */
  const place = (at) => Math.max(0, 100 - (100 * (now - at)) / WINDOW_MS);
  return changes.map(({ at, value }, index) => {
    const [from, to] = [place(at), place(changes[index + 1]?.at ?? now)];
    const width = Math.max(to - from, THINNEST);
    return !!value && to > 0 && svg("rect", { class: value, x: `${(to - width).toFixed(2)}%`, width: `${width.toFixed(2)}%`, ...band });
  });
}

/** @param {Track} track */
export function timeline({ channel, talk }) {
  const story = channel.map(({ value }) => (value === "mbms" ? "multicast" : value || "absent")).join(", then ");
  const band = { y: 7, height: 13 };
  return svg("svg", { role: "img", "aria-label": story },
    svg("rect", { width: "100%", ...band }), ...bars(channel, band), ...bars(talk, { y: 1, height: 4 }));
}

export function axis() {
  const ticks = [`${WINDOW_MS / 1000} s ago`, `${WINDOW_MS / 2000} s`, "now"].map((text) => html("small", {}, text));
  return html("div", { class: "lane", "aria-hidden": "true" }, html("span"), html("span"), html("div", { class: "ticks" }, ...ticks), html("span"));
}

export function legend() {
  const keys = Object.entries({ mbms: "Multicast", unicast: "Unicast", talk: "Talking" });
  return html("span", { class: "row end" }, ...keys.map(([tone, name]) => html("small", { class: `key ${tone}` }, name)));
}
