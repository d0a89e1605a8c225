// The section on bearers: their subchannels, and the traffic that they save.

import { actionButton } from "./actions.js";
import { badge, html } from "./dom.js";
import { editButton } from "./editor.js";
import { BEARER } from "./fields.js";
import { mayChange, model } from "./model.js";
import { bytes, count, empty, figure, matches, paged, saving, sourceBadge } from "./parts.js";

/** @import { Bearer } from "./model.js" */
/** @import { Browsing } from "./parts.js" */

const BEARERS_SHOWN = 10;
const SUBCHANNELS_SHOWN = 48;

/**
 * @param {Bearer} bearer
 * @param {string} address
 */
function subchannel({ tmgi, state }, address) {
  const group = state?.lent.find((loan) => loan.address === address)?.group;
  const use = model.calls?.find((call) => call.group === group)?.subchannels.find((used) => used.tmgi === tmgi);
  return html("li", {}, html("code", {}, address), " ",
    group ? badge(group, "good") : badge("free"), use && html("small", {}, ` ${count(use.listeners, "listener")}`));
}

/** @param {Bearer} bearer */
function card(bearer) {
  const { tmgi, state, subchannels, mb2u } = bearer;
  const none = { packets: 0, bytes: 0 };
  const { sent, saved, lent, suspended } = state ?? { sent: none, saved: none, lent: [], suspended: false };
  const outlet = mb2u ? `tunnelled to ${mb2u.to}` : `on ${bearer.interface ?? "the default interface"}`;
  const toggle = suspended ? actionButton("Resume", `v1/bearers/${tmgi}/resume`, "primary") : actionButton("Suspend", `v1/bearers/${tmgi}/suspend`, "");
  const hidden = subchannels.length - SUBCHANNELS_SHOWN;
  return html("section", { class: "card stack", "data-key": tmgi },
    html("div", { class: "row" },
      html("h3", {}, tmgi),
      suspended ? badge("Suspended", "warn") : state ? badge("Active", "good") : badge("Starting"),
      sourceBadge(bearer),
      html("span", { class: "muted" }, `${bearer.general_purpose} ${outlet}`),
      html("span", { class: "row end" }, mayChange() && toggle, editButton(BEARER, bearer))),
    html("dl", { class: "figures" },
      saving([bearer]),
      figure("Sent by multicast", bytes(sent.bytes), count(sent.packets, "packet")),
      figure("Unicast would take", bytes(saved.bytes), count(saved.packets, "packet")),
      figure("Subchannels", `${lent.length} of ${subchannels.length}`, "lent to calls")),
    html("ul", { class: "subchannels" },
      ...subchannels.slice(0, SUBCHANNELS_SHOWN).map((address) => subchannel(bearer, address)),
      hidden > 0 && html("li", {}, `${hidden} more`)));
}

/** @param {Browsing} browsing */
export function bearersView(browsing) {
  const { bearers } = model;
  if (!bearers) return [];
  if (bearers.length === 0) {
    return [empty("No bearers yet", "Every listener gets its own copy of the voice. With a bearer, all who are in its coverage share one multicast stream.")];
  }
  return paged(bearers.filter(({ tmgi }) => matches(tmgi, browsing)), BEARERS_SHOWN, browsing, (shown) => shown.map(card));
}
