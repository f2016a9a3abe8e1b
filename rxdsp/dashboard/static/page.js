// What every part of a page needs. Text from a run or a person is only ever set as textContent.

export const byId = (id) => document.getElementById(id);
export const known = (value) => typeof value === "number" && Number.isFinite(value);
export const fixed = (value, digits) => (known(value) ? value.toFixed(digits) : "–");
export const capitalised = (word) => word[0].toUpperCase() + word.slice(1);
export const clock = (unixS) => new Date(unixS * 1000).toLocaleTimeString([], { hourCycle: "h23" });

// In the viewer's time zone, as 2026-03-01 14:05:09.
export function dateTime(unixS) {
  const local = new Date(unixS * 1000 - new Date(unixS * 1000).getTimezoneOffset() * 60000);
  return local.toISOString().slice(0, 19).replace("T", " ");
}

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function parent(tag, children, className = "") {
  const node = element(tag, "", className);
  node.append(...children);
  return node;
}

// Leaves unchanged content alone, so that a selection survives and a banner does not flash again.
export function fill(id, children) {
  const [node, fresh] = [byId(id), parent("div", children)];
  if (node.innerHTML !== fresh.innerHTML) node.replaceChildren(...children);
}

export function fillTable(id, table, empty = "None") {
  const row = (cells, tag) => parent("tr", cells.map((cell) => element(tag, cell)), cells[0] === "Loss" ? "loss" : "");
  const rows = (table?.rows ?? []).map((cells) => row(cells, "td"));
  fill(id, rows.length ? [row(table.head, "th"), ...rows] : [parent("tr", [element("td", empty, "none")])]);
}

export function toast(text, failed) {
  Object.assign(byId("toast"), { textContent: text, className: failed ? "attention" : "", hidden: false });
  clearTimeout(toast.timer);
  toast.timer = setTimeout(() => (byId("toast").hidden = true), failed ? 12000 : 4000);
}

export async function ask(path, options) {
  const response = await fetch(`api/${path}`, options);
  if (!response.ok) throw Object.assign(new Error((await response.json()).error), { refused: response.status === 401 });
  return response;
}

// Throws the run's reason if it is not carried out.
export async function command(path, done, body) {
  const content = body && { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  const { error } = await (await ask(path, { method: "POST", ...content })).json();
  if (error) throw new Error(error);
  toast(done);
}

// Its .yes button runs `action`. If that fails, the dialog stays open with the reason and with what was typed.
export function showDialog(id, action) {
  const dialog = byId(id);
  const [cancel, yes, refusal] = [".no", ".yes", ".refusal"].map((name) => dialog.querySelector(name));
  cancel.onclick = () => dialog.close();
  yes.onclick = async () => {
    [yes.disabled, refusal.textContent] = [true, ""];
    await action().then(() => dialog.close(), (error) => (refusal.textContent = `Not confirmed: ${error.message}`));
    yes.disabled = false;
  };
  refusal.textContent = "";
  dialog.showModal();
}

export const orToast = (action) => () => action().catch((error) => toast(error.message, true));

history.replaceState(null, "", location.pathname); // the token is in a cookie now, and a screen may be public
