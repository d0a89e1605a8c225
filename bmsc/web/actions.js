// Buttons that change something on the server, and the dialogs that they open.

import { explain, request } from "./client.js";
import { html, update } from "./dom.js";
import { refresh } from "./model.js";

/** @import { Child } from "./dom.js" */

/**
 * Shows a form until its action succeeds or it is dismissed. A problem is shown in it.
 * @param {string} title
 * @param {Child[]} content
 * @param {{label: string, look: string, run: () => Promise<unknown>}} [action]
 * @param {HTMLElement} [aside] Another button.
 */
export function openDialog(title, content, action, aside) {
  const dialog = html("dialog", { "aria-label": title });
  const problem = html("p", { class: "notice bad", role: "alert" });
  const submit = action && html("button", { class: action.look, type: "submit" }, action.label);
  const dismiss = html("button", { type: "button", class: "end", click: () => dialog.close() }, action ? "Cancel" : "Close");
  const form = html("form", { class: "stack" }, html("h2", {}, title), ...content, problem, html("div", { class: "row" }, aside, dismiss, submit));
  let isBusy = false;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    await action?.run().then(() => dialog.close(), (error) => update(problem, explain(error)));
    submit?.scrollIntoView({ block: "nearest" });
    isBusy = false;
    refresh();
  };
  dialog.onclose = () => dialog.remove();
  dialog.append(form);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * @param {string} label
 * @param {string} path Where to POST.
 * @param {string} look
 */
export function actionButton(label, path, look) {
  const click = () => request("POST", path).then(refresh, (error) => openDialog(`${label} failed`, [html("p", {}, explain(error))]));
  return html("button", { class: look, click }, label);
}
