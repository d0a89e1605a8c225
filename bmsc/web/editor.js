// The form of a user, a group or a bearer.

import { openDialog } from "./actions.js";
import { explain, Problem, request } from "./client.js";
import { html } from "./dom.js";
import { mayChange } from "./model.js";

/** @import { Field, Kind } from "./fields.js" */
/** @typedef {Record<string, any>} Entry */

/**
 * @param {Field} field
 * @param {Entry} entry
 */
function control({ key, label, type = "text", options, hint, example, required }, entry) {
  /** @type {any} */
  const value = key.split(".").reduce((object, part) => object?.[part], entry);
  const common = { name: key, placeholder: example, required, spellcheck: "false", autocapitalize: "none" };
  const input = options ? html("select", common, ...options.map((option) => html("option", { selected: option === value }, option)))
    : type === "list" ? html("textarea", { ...common, rows: 2 }, (value ?? []).join(", "))
    : type === "checkbox" ? html("input", { name: key, type, checked: !!value })
    : html("input", { ...common, type, value: value ?? "", autocomplete: type === "password" ? "new-password" : "off" });
  const row = type === "checkbox" ? html("label", { class: "check wide" }, input, label)
    : html("label", { class: type === "list" && "wide" }, label, input, hint && html("small", {}, hint));
  /** An empty field is left out, and so takes its default. */
  const read = () => {
    if (input instanceof HTMLInputElement && type === "checkbox") return input.checked;
    if (type === "list") return input.value.split(/[\s,;]+/).filter(Boolean);
    const text = type === "password" ? input.value : input.value.trim();
    return text === "" ? undefined : type === "number" ? Number(text) : text;
  };
  return { key, input, row, read };
}

/**
 * @param {Entry} entry
 * @param {string} key
 * @param {unknown} value
 */
function set(entry, key, value) {
  const [first = "", second] = key.split(".");
  entry[first] = second ? { ...entry[first], [second]: value } : value;
}

/**
 * @param {Kind} kind
 * @param {string} id
 */
function pathOf(kind, id) {
  return `v1/${kind.list}/${encodeURIComponent(id)}`;
}

/**
 * PUT would replace it without a word.
 * @param {Kind} kind
 * @param {string} id
 */
async function refuseExisting(kind, id) {
  const found = await request("GET", pathOf(kind, id)).catch((error) => {
    if (!(error instanceof Problem && error.status === 404)) throw error;
  });
  if (found) throw new Problem(409, `${kind.id}: the ${kind.name} ${id} exists already; edit it, or choose another`);
}

/**
 * @param {Kind} kind
 * @param {string} id
 * @param {() => void} onDeleted
 */
function deleteButton(kind, id, onDeleted) {
  const run = () => request("DELETE", pathOf(kind, id)).then(onDeleted);
  const click = () => openDialog(`Delete ${kind.name} ${id}?`, [html("p", {}, kind.loss)], { label: "Delete", look: "danger", run });
  return html("button", { type: "button", class: "danger", click }, "Delete");
}

/**
 * @param {Kind} kind
 * @param {Entry} [stored] Without it, a new one.
 */
export function openEditor(kind, stored) {
  const controls = kind.fields.map((field) => control(field, stored ?? {}));
  const isFixed = stored?.source === "file" || !mayChange();
  const id = stored?.[kind.id];
  if (stored) controls[0]?.input.toggleAttribute("disabled", true);
  const content = [
    stored?.source === "file" && html("p", { class: "notice" }, "This entry is in the server's file. To change it, edit the file and send bmsc SIGHUP."),
    html("fieldset", { disabled: isFixed }, ...controls.map(({ row }) => row)),
  ];
  const run = async () => {
    // Keys that the form does not show keep their values.
    const entry = { ...stored };
    controls.forEach(({ key, read }) => set(entry, key, read()));
    try {
      if (!stored) await refuseExisting(kind, entry[kind.id] ?? "");
      await request("PUT", pathOf(kind, entry[kind.id] ?? ""), entry);
    } catch (error) {
      const named = /([a-z_.]+)(\[\d+\])?: /.exec(explain(error))?.[1];
      controls.forEach(({ key, input }) => (input.ariaInvalid = String(key === named)));
      throw error;
    }
  };
  const title = stored ? `${isFixed ? "The" : "Edit"} ${kind.name} ${id}` : `New ${kind.name}`;
  const remove = stored && deleteButton(kind, id, () => dialog.close());
  const dialog = isFixed ? openDialog(title, content) : openDialog(title, content, { label: "Save", look: "primary", run }, remove);
}

/**
 * @param {Kind} kind
 * @param {Entry} entry
 */
export function editButton(kind, entry) {
  const label = entry.source === "file" || !mayChange() ? "View" : "Edit";
  // The list may be some seconds old, and a save replaces the whole entry.
  const click = () => request("GET", pathOf(kind, entry[kind.id])).then(
    (fresh) => openEditor(kind, fresh),
    (error) => openDialog(`${label} failed`, [html("p", {}, explain(error))]));
  return html("button", { "aria-label": `${label} ${entry[kind.id]}`, click }, label);
}
