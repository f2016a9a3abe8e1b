// Asks the server for what has changed, and shows it.

import { drawChange, drawConstellations, drawProfile, drawSpectrum, drawWaterfall, onZoom } from "./charts.js";
import { Cursors } from "./cursors.js";
import { History } from "./history.js";
import { headline, showIncidents } from "./incidents.js";
import { ask, byId, capitalised, command, element, fill, fillTable, fixed, orToast, showDialog } from "./page.js";

const REST_MS = 50;
const RETRY_MS = 1000;
const TIMEOUT_MS = 10000;
const RECEIVER_MS = 500; // captures can come far faster than anyone can look at them
const OVERLAYS = ["model", "baseline", "otdr", "correlation"];

const parts = {};
const cursors = new Cursors();
const past = new History(() => Promise.all([showProfile(), showWaterfall()]));
let zoom = {};
let receiverTimer = null;

const onShow = () => past.profile ?? parts.profile;
const curves = () => (onShow()?.z_km.length ? onShow() : null);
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
  const plot = await drawProfile(profile, shown, view(), past.comparison);
  onZoom(plot, zoomed, () => setZoom({}));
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
  const profile = onShow();
  byId("length").textContent = fixed(lengthKm(), 1);
  byId("step").textContent = fixed(profile?.step_km, 2);
  byId("snr").textContent = profile?.receiver.snr_db?.map((db) => fixed(db, 1)).join(" / ") ?? "–";
  byId("averaged").textContent = fixed(profile?.captures_averaged, 0);
  byId("profile-empty").textContent = profile?.captures_used ? "This run has no profile: its config needs spans" : "No profile yet";
  byId("restart").textContent = profile?.restart_reason ?? "";
  byId("csv").disabled = byId("png").disabled = !curves() || Boolean(past.profile);
  fillTable("events", profile?.event_table);
  fillTable("spans", profile?.span_table);
  fillTable("fibres", profile?.fibre_table);
  fillTable("quality", profile?.quality_table, "Not measured");
  const warnings = (profile?.warnings ?? []).filter((warning) => warning !== parts.incidents?.stale);
  fill("warnings", warnings.map((warning) => element("li", warning)));
  showVeil();
  showCounts();
  return showProfileChart();
}

// A trace that is not the link as it is now must not look as if it were.
function showVeil() {
  const stale = past.profile ? "" : (parts.incidents?.stale ?? "");
  const words = past.profile ? `From the history: ${past.labels.shown}` : stale;
  Object.assign(byId("veil"), { textContent: words, hidden: !words });
  document.body.classList.toggle("outdated", Boolean(stale));
}

function showWaterfall() {
  const change = curves() && past.comparison?.change;
  const waterfall = !change && curves() && parts.waterfall;
  [byId("change").hidden, byId("waterfall").hidden, byId("key-compared").hidden] = [!change, Boolean(change), !change];
  byId("waterfall-empty").hidden = Boolean(waterfall || change);
  byId("against").textContent = waterfall ? `against ${waterfall.against}; dark within ${waterfall.sigmas}σ of the noise` : "";
  if (!change) return waterfall && drawWaterfall(waterfall, view());
  byId("against").textContent = `${past.labels.shown ?? "now"} less ${past.labels.against}, ± 2σ`;
  return drawChange(change, view());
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
  profile: () => (past.onProfile(), past.profile || showProfile()),
  incidents: showVeil,
  waterfall: showWaterfall,
  receiver: () => (receiverTimer ??= setTimeout(showReceiver, RECEIVER_MS)),
  rejections: () => fillTable("rejections", parts.rejections),
  health: showCounts,
};

function showStatus(status) {
  const { state, detail, source, name, commands, failures = [] } = status;
  fill("failures", failures.map((failure) => element("li", failure)));
  document.body.dataset.state = state;
  byId("state").textContent = capitalised(state);
  Object.assign(byId("detail"), { textContent: detail, hidden: !detail });
  if (source) [byId("source").textContent, byId("name").textContent] = [source, name || "rxdsp"];
  byId("restart-average").disabled = byId("set-baseline").disabled = !commands;
  if (parts.incidents) showIncidents(parts.incidents, commands, byId("name").textContent);
  byId("log-csv").disabled = !status.history;
  past.follow(status.history, parts.profile);
}

function showServerGone(refused) {
  const ended = ["finished", "stopped", "failed"].includes(document.body.dataset.state);
  const lost = refused ? "The dashboard's token has changed. Open the URL that it printed." : "Lost the dashboard's server. Trying again; what is shown is old.";
  const closed = "The run has ended. To open it again: rxdsp dashboard FOLDER";
  showStatus({ state: ended ? document.body.dataset.state : "disconnected", detail: ended ? closed : lost });
  byId("csv").disabled = byId("png").disabled = true;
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

// Returns their ids. The run refuses a baseline that would close any other.
function listClosing() {
  const closed = parts.incidents.open.filter((incident) => incident.size_db !== null);
  fill("closed", closed.map((incident) => element("li", headline(incident))));
  byId("closes").hidden = !closed.length;
  return closed.map(({ id }) => id);
}

async function setBaseline() {
  const kept = await (await ask("baselines")).json();
  const option = (text, value) => Object.assign(element("option", text), { value });
  byId("baseline").replaceChildren(option("The present average", ""), ...kept.map((name) => option(`Go back to ${name}`, name)));
  let incidents = listClosing();
  showDialog("baselining", async () => {
    const name = byId("baseline").value;
    try {
      await command(name ? `baselines/${encodeURIComponent(name)}/use` : "set-baseline", "The baseline is set.", { incidents });
    } finally {
      incidents = listClosing();
    }
  });
}

const onClick = (id, action) => (byId(id).onclick = orToast(action));
onClick("restart-average", () => command("restart-average", "The average has restarted."));
onClick("set-baseline", setBaseline);
for (const [id, download] of Object.entries({ csv: "profile.csv", png: "profile.png", "log-csv": "incidents.csv" })) {
  onClick(id, async () => {
    const href = URL.createObjectURL(await (await ask(download)).blob());
    Object.assign(element("a"), { href, download }).click();
    setTimeout(URL.revokeObjectURL, TIMEOUT_MS, href);
  });
}
for (const name of OVERLAYS) byId(`show-${name}`).onchange = showProfileChart;
byId("whole").onclick = () => setZoom({});
new ResizeObserver(() => setZoom(zoom)).observe(byId("profile"));
new ResizeObserver(() => parts.receiver && showReceiver()).observe(byId("receiver-panel"));
byId("all-links").hidden = !location.pathname.includes("/links/");
follow();
