// Many links, the worst first.

import { comments, headline, since } from "./incidents.js";
import { ask, byId, capitalised, element, fill, parent } from "./page.js";

const PERIOD_MS = 1000;
const TIMEOUT_MS = 10000;

function line(incident) {
  const seen = incident.acknowledged ? `. Acknowledged${incident.comment ? `: ${comments(incident)}` : ""}` : "";
  return element("li", `${headline(incident)}, since ${since(incident)}${seen}`);
}

function card({ name, path, state, detail, severity, incidents }) {
  const lines = [...incidents.map(line), ...(detail ? [element("li", detail)] : [])];
  const children = [element("i", severity ?? "clear"), element("b", name), element("small", capitalised(state)), parent("ul", lines)];
  return Object.assign(parent("a", children, severity ?? "clear"), { href: path });
}

async function follow() {
  try {
    const links = await (await ask("links", { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
    const troubled = links.filter((link) => link.severity).length;
    fill("links", links.map(card));
    byId("source").textContent = `${troubled} of ${links.length} need attention`;
    document.title = troubled ? `(${troubled}) rxdsp` : "rxdsp";
    delete document.body.dataset.state;
  } catch {
    document.body.dataset.state = "disconnected";
  }
  byId("detail").hidden = !document.body.dataset.state;
  setTimeout(follow, PERIOD_MS);
}

follow();
