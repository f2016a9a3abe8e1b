// The banners of open incidents, and the log of all of them.

import { ask, byId, capitalised, clock, command, confirmed, dateTime, element, fill, fillTable, fixed, orToast, parent } from "./page.js";

const LOGGED = 100;
const ENDS = { measurement: "Cleared", baseline: "Closed by a new baseline", overwrite: "Closed by a new run" };

export function headline({ kind, size_db, place }) {
  const size = `${fixed(Math.abs(size_db), 2)} dB`;
  const words = {
    loss: `${size} loss, ${place}`,
    "span-loss": `${size} more loss ${place}`,
    amplifier: `Launch ${size} ${size_db > 0 ? "up" : "down"}, ${place}`,
    "signal-lost": "Signal lost",
    "source-down": "Source down",
  };
  return words[kind] ?? kind;
}

async function acknowledge(incident) {
  byId("acknowledged-text").textContent = incident.text;
  byId("comment").value = incident.comment;
  if (!(await confirmed("acknowledging"))) return;
  const path = `incidents/${encodeURIComponent(incident.id)}/acknowledge`;
  await command(path, "The incident is acknowledged.", { comment: byId("comment").value });
}

function banner(incident, canCommand) {
  const button = element("button", incident.acknowledged ? "Comment" : "Acknowledge");
  Object.assign(button, { onclick: orToast(() => acknowledge(incident)), hidden: !canCommand, value: incident.id });
  const seen = incident.acknowledged ? ` Acknowledged${incident.comment ? `: ${incident.comment}` : "."}` : "";
  const detail = element("span", `Since ${dateTime(incident.time_created / 1e9)}. ${incident.text}${seen}`);
  const children = [element("i", incident.severity), element("b", headline(incident)), detail, button];
  return parent("p", children, `${incident.severity}${incident.acknowledged ? " seen" : ""}`);
}

// A run or a folder of release 0.1 has only alarms.
function alarmBanner({ loss_db, z_km, message }) {
  const size = element("b", `${fixed(loss_db, 2)} dB loss at ${fixed(z_km, 1)} km`);
  return parent("p", [element("i", "alarm"), size, element("span", message)], "critical");
}

function logRow(incident) {
  const end = incident.cleared_by && `${ENDS[incident.cleared_by]} ${dateTime(incident.time_unix_s)}`;
  const words = [headline(incident), end ?? (incident.acknowledged ? "Acknowledged" : "Open"), incident.comment];
  return [dateTime(incident.time_created / 1e9), capitalised(incident.severity), words.filter(Boolean).join(". ")];
}

export class Incidents {
  open = [];
  #past = [];
  #asked = "";
  #alarms = { active: [], log: [] };

  show(open, alarms, { commands, name, history }) {
    [this.open, this.#alarms] = [open, alarms];
    const banners = open.length ? open.map((one) => banner(one, commands)) : alarms.active.map(alarmBanner);
    fill("alarms", banners);
    const worst = banners.length ? `ALARM: ${banners[0].querySelector("b").textContent}` : "";
    document.title = [worst, name || "rxdsp"].filter(Boolean).join(" – ");
    const gist = JSON.stringify([history, open.map(({ id, revision }) => [id, revision])]);
    if (history && gist !== this.#asked) this.#fetchPast((this.#asked = gist));
    this.#showLog();
  }

  async #fetchPast(gist) {
    const past = await ask(`incidents?most=${LOGGED}`).then((response) => response.json(), () => this.#past);
    if (gist === this.#asked) this.#past = past;
    this.#showLog();
  }

  #showLog() {
    const all = [...this.open, ...this.#past.filter(({ id, state }) => state === "cleared" && !this.open.some((one) => one.id === id))];
    if (all.length) return fillTable("log", { head: ["Since", "Severity", "Incident"], rows: all.map(logRow) });
    const { active, log } = this.#alarms;
    const when = (alarm) => alarm.time_unix_s ?? alarm.published_unix_s;
    const rows = (log.length ? log : active).map((alarm) => [when(alarm) ? clock(when(alarm)) : "–", alarm.message]);
    return fillTable("log", { head: ["Time", "Alarm"], rows });
  }
}
