// The demo's page for cutting and restoring each radio's coverage.

import { request, sleep } from "./client.js";
import { byId, channelBadge, html, update } from "./dom.js";

const POLL_MS = 300;

/** @param {{user: string, covered: boolean, channel: string, lost: number}} radio */
function row({ user, covered, channel, lost }) {
  const label = covered ? "Cut" : "Restore";
  const click = () => request("POST", `radios/${user}/${label.toLowerCase()}`);
  return html("div", { class: "row", "data-key": user },
    html("span", {}, html("strong", {}, user), html("br"), html("small", {}, `${lost} frames lost`)),
    html("span", { class: "end" }, channelBadge(channel)),
    html("button", { class: covered ? "danger" : "primary", "aria-label": `${label} ${user}'s coverage`, click }, label));
}

for (;;) {
  const radios = await request("GET", "radios").catch(() => undefined);
  update(byId("trouble"), !radios && "The demo has stopped.");
  if (radios) update(byId("radios"), ...radios.map(row));
  await sleep(POLL_MS);
}
