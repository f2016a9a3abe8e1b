// The banners of open incidents, and the log of all of them.

import { byId, capitalised, command, dateTime, element, fill, fillTable, fixed, parent, showDialog } from "./page.js";

const drafts = new Map(); // comments that were typed and not saved, by incident
const ENDS = { measurement: "Cleared", baseline: "Closed by a new baseline", overwrite: "Closed by a new run" };

export function headline({ kind, size_db, size_sigma_db, before_db, place }) {
  const hasGrown = before_db > 3 * size_sigma_db;
  const size = `${fixed(Math.abs(size_db), 2)} dB`;
  const words = {
    loss: hasGrown ? `Loss grew by ${size} to ${fixed(before_db + size_db, 2)} dB, ${place}` : `${size} loss, ${place}`,
    "span-loss": `${size} more loss ${place}`,
    amplifier: `Launch ${size} ${size_db > 0 ? "up" : "down"}, ${place}`,
    "signal-lost": "Signal lost",
    "signal-degraded": "Signal too poor to measure",
    "source-down": "Source down",
  };
  return words[kind] ?? kind;
}

export const comments = ({ comment }) => comment.replaceAll("\n", " / ");

function acknowledge(incident) {
  const [{ id }, box] = [incident, byId("comment")];
  byId("acknowledged-text").textContent = incident.text;
  byId("earlier-comments").textContent = incident.comment;
  Object.assign(box, { value: drafts.get(id) ?? "", oninput: () => drafts.set(id, box.value) });
  showDialog("acknowledging", async () => {
    await command(`incidents/${encodeURIComponent(id)}/acknowledge`, "The incident is acknowledged.", { comment: box.value });
    drafts.delete(id);
  });
}

export const since = ({ time_created }) => (time_created ? dateTime(time_created / 1e9) : "an unknown time");

function banner(incident, canCommand) {
  const button = element("button", incident.acknowledged ? "Comment" : "Acknowledge");
  Object.assign(button, { onclick: () => acknowledge(incident), hidden: !canCommand, value: incident.id });
  const seen = incident.acknowledged ? ` Acknowledged${incident.comment ? `: ${comments(incident)}` : "."}` : "";
  const detail = element("span", `Since ${since(incident)}. ${incident.text}${seen}`);
  const children = [element("i", incident.severity), element("b", headline(incident)), detail, button];
  return parent("p", children, `${incident.severity}${incident.acknowledged ? " seen" : ""}`);
}

function logRow(incident) {
  const end = incident.cleared_by && `${ENDS[incident.cleared_by]} ${dateTime(incident.time_unix_s)}`;
  const words = [headline(incident), end ?? (incident.acknowledged ? "Acknowledged" : "Open"), comments(incident)];
  return [since(incident), capitalised(incident.severity), words.filter(Boolean).join(". ")];
}

export function showIncidents({ open, cleared, error }, canCommand, name) {
  fill("banners", open.map((one) => banner(one, canCommand)));
  document.title = open.length ? `ALARM: ${headline(open[0])} – ${name}` : name;
  const unread = error ? [["–", "–", "The history cannot be read, so incidents may be missing here."]] : [];
  fillTable("log", { head: ["Since", "Severity", "Incident"], rows: [...unread, ...[...open, ...cleared].map(logRow)] });
}
