// Asks the server for what has changed, and shows it. Text from a run is only ever set as textContent.

import { clock, drawConstellations, drawProfile, drawSpectrum, drawWaterfall } from "./charts.js";
import { Cursors, fixed } from "./cursors.js";

const REST_MS = 50;
const RETRY_MS = 1000;
const TIMEOUT_MS = 10000;
const RECEIVER_MS = 500; // captures can come far faster than anyone can look at them
const OVERLAYS = ["model", "baseline", "otdr", "correlation"];
const COMMANDS = { "restart-average": "The average has restarted.", "set-baseline": "The baseline is set." };

const byId = (id) => document.getElementById(id);
const parts = {};
const cursors = new Cursors();
let zoom = {};
let receiverTimer = null;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function parent(tag, children, className = "") {
  const node = element(tag, "", className);
  node.append(...children);
  return node;
}

// Leaves unchanged content alone, so that a selection survives and an alarm does not flash again.
function fill(id, children) {
  const [node, fresh] = [byId(id), parent("div", children)];
  if (node.textContent !== fresh.textContent) node.replaceChildren(...children);
}

function fillTable(id, table, empty = "None") {
  const row = (cells, tag) => parent("tr", cells.map((cell) => element(tag, cell)), cells[0] === "Loss" ? "loss" : "");
  const rows = (table?.rows ?? []).map((cells) => row(cells, "td"));
  fill(id, rows.length ? [row(table.head, "th"), ...rows] : [parent("tr", [element("td", empty, "none")])]);
}

function toast(text, failed) {
  Object.assign(byId("toast"), { textContent: text, className: failed ? "attention" : "", hidden: false });
  clearTimeout(toast.timer);
  toast.timer = setTimeout(() => (byId("toast").hidden = true), failed ? 12000 : 4000);
}

const curves = () => (parts.profile?.z_km.length ? parts.profile : null);
const lengthKm = () => curves()?.edges_km.at(-1) ?? curves()?.z_km.at(-1);
const view = () => ({ x: zoom.x ?? [0, lengthKm()], y: zoom.y });

async function showProfileChart() {
  const profile = curves();
  byId("profile-empty").hidden = Boolean(profile);
  cursors.show(profile, view().x);
  if (!profile) return;
  const data = { model: profile.model_dbm, baseline: profile.baseline_dbm, otdr: profile.otdr, correlation: profile.correlation };
  const shown = {};
  for (const name of OVERLAYS) {
    const box = byId(`show-${name}`);
    box.disabled = !data[name].length;
    shown[name] = box.checked && !box.disabled;
  }
  const plot = await drawProfile(profile, shown, view());
  plot.removeAllListeners("plotly_relayout");
  plot.removeAllListeners("plotly_doubleclick");
  plot.on("plotly_relayout", zoomed);
  plot.on("plotly_doubleclick", () => setZoom({}));
}

function zoomed(change) {
  const range = (axis) => (`${axis}.range[0]` in change ? [0, 1].map((end) => change[`${axis}.range[${end}]`]) : null);
  if (range("xaxis") || range("yaxis")) setZoom({ x: range("xaxis") ?? zoom.x, y: range("yaxis") ?? zoom.y });
}

function setZoom(next) {
  zoom = next;
  showProfileChart();
  showWaterfall();
}

function showProfile() {
  const { profile } = parts;
  byId("length").textContent = fixed(lengthKm(), 1);
  byId("step").textContent = fixed(profile?.step_km, 2);
  byId("snr").textContent = profile?.receiver.snr_db?.map((db) => fixed(db, 1)).join(" / ") ?? "–";
  byId("averaged").textContent = fixed(profile?.captures_averaged, 0);
  byId("profile-empty").textContent = profile?.captures_used ? "This run has no profile: its config needs spans" : "No profile yet";
  byId("csv").disabled = byId("png").disabled = !curves();
  fillTable("events", profile?.event_table);
  fillTable("spans", profile?.span_table);
  fillTable("fibres", profile?.fibre_table);
  fillTable("quality", profile?.quality_table, "Not measured");
  fill("warnings", (profile?.warnings ?? []).map((warning) => element("li", warning)));
  showCounts();
  return showProfileChart();
}

function showWaterfall() {
  const waterfall = curves() && parts.waterfall;
  byId("waterfall-empty").hidden = Boolean(waterfall);
  byId("against").textContent = waterfall ? `against ${waterfall.against}; dark within ${waterfall.sigmas}σ of the noise` : "";
  return waterfall && drawWaterfall(waterfall, view());
}

function showAlarms() {
  const { active, log } = parts.alarms;
  const headline = (alarm) => `${fixed(alarm.loss_db, 2)} dB loss at ${fixed(alarm.z_km, 1)} km`;
  fill("alarms", active.map((alarm) => parent("p", [element("b", headline(alarm)), element("span", alarm.message)])));
  document.title = active.length ? `ALARM: ${headline(active[0])}` : "rxdsp";
  const when = (alarm) => alarm.time_unix_s ?? alarm.published_unix_s;
  const rows = (log.length ? log : active).map((alarm) => [when(alarm) ? clock(when(alarm)) : "–", alarm.message]);
  fillTable("log", { head: ["Time", "Alarm"], rows });
}

function showReceiver() {
  const { table, source = "", constellations = [], spectrum_ghz = [] } = parts.receiver;
  receiverTimer = null;
  fillTable("findings", table, "No capture yet");
  byId("capture").textContent = source;
  byId("constellations-empty").hidden = constellations.length > 0;
  byId("spectrum").hidden = !spectrum_ghz.length;
  if (constellations.length) drawConstellations(constellations);
  if (spectrum_ghz.length) drawSpectrum(parts.receiver);
}

function showCounts() {
  const { health, profile } = parts;
  const [used, rejected] = [health?.used ?? profile?.captures_used, health?.rejected ?? profile?.captures_rejected];
  byId("used").textContent = fixed(used, 0) + (health?.total ? ` / ${health.total}` : "");
  Object.assign(byId("rejected"), { textContent: fixed(rejected, 0), className: rejected ? "attention" : "" });
  byId("counts").textContent = health ? `${health.taken} taken, ${health.in_flight} in flight, ${health.dropped} dropped` : "";
  fillTable("stages", health?.table, "No stages reported");
}

const SHOW = {
  profile: showProfile,
  alarms: showAlarms,
  waterfall: showWaterfall,
  receiver: () => (receiverTimer ??= setTimeout(showReceiver, RECEIVER_MS)),
  rejections: () => fillTable("rejections", parts.rejections),
  health: showCounts,
};

function showStatus({ state, detail, source, commands }) {
  document.body.dataset.state = state;
  byId("state").textContent = state[0].toUpperCase() + state.slice(1);
  Object.assign(byId("detail"), { textContent: detail, hidden: !detail });
  if (source) byId("source").textContent = source;
  for (const name in COMMANDS) byId(name).disabled = !commands;
}

function showServerGone(refused) {
  const ended = ["finished", "stopped", "failed"].includes(document.body.dataset.state);
  const lost = refused ? "The dashboard's token has changed. Open the URL that it printed." : "Lost the dashboard's server. Trying again; what is shown is old.";
  const closed = "The run has ended. To open it again: rxdsp dashboard FOLDER";
  showStatus({ state: ended ? document.body.dataset.state : "disconnected", detail: ended ? closed : lost });
  byId("csv").disabled = byId("png").disabled = true;
}

async function ask(path, options) {
  const response = await fetch(`api/${path}`, options);
  if (!response.ok) throw Object.assign(new Error((await response.json()).error), { refused: response.status === 401 });
  return response;
}

async function follow(cursor = "") {
  let update;
  try {
    update = await (await ask(`updates?cursor=${cursor}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch (error) {
    showServerGone(error.refused);
    setTimeout(follow, RETRY_MS);
    return;
  }
  try {
    Object.assign(parts, update.parts);
    showStatus(update.status);
    for (const name in SHOW) if (name in update.parts) await SHOW[name]();
  } finally {
    setTimeout(follow, REST_MS, update.cursor);
  }
}

function onClick(id, action) {
  byId(id).onclick = () => action().catch((error) => toast(error.message, true));
}

for (const [name, done] of Object.entries(COMMANDS)) {
  onClick(name, async () => {
    const { error } = await (await ask(name, { method: "POST" })).json();
    toast(error ?? done, error);
  });
}
for (const kind of ["csv", "png"]) {
  onClick(kind, async () => {
    const href = URL.createObjectURL(await (await ask(`profile.${kind}`)).blob());
    Object.assign(element("a"), { href, download: `profile.${kind}` }).click();
    setTimeout(URL.revokeObjectURL, TIMEOUT_MS, href);
  });
}
for (const name of OVERLAYS) byId(`show-${name}`).onchange = showProfileChart;
byId("whole").onclick = () => setZoom({});
new ResizeObserver(() => setZoom(zoom)).observe(byId("profile"));
new ResizeObserver(() => parts.receiver && showReceiver()).observe(byId("receiver-panel"));
history.replaceState(null, "", location.pathname); // the token is in a cookie now, and a screen may be public
follow();
