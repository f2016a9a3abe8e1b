// Two cursors that read the measured profile as an OTDR viewer does. They rest on cell centres and span ends.

import { margin } from "./charts.js";
import { byId, fixed, known } from "./page.js";

// The fall in dB/km of a weighted least-squares line through the cells from `first` to `last`.
function fittedSlope({ z_km, power_dbm, sigma_db }, first, last) {
  const cells = z_km.map((_, i) => i).filter((i) => i >= first && i <= last && known(power_dbm[i]));
  const sum = (term) => cells.reduce((total, i) => total + term(i) / (sigma_db[i] || 1) ** 2, 0);
  const middleKm = sum((i) => z_km[i]) / sum(() => 1);
  return cells.length < 2 ? null : -sum((i) => (z_km[i] - middleKm) * power_dbm[i]) / sum((i) => (z_km[i] - middleKm) ** 2);
}

// The end of a span that is meant by `km`, on the side of the other cursor: an amplifier has a power on each side.
function spanEnd({ z_km, power_dbm, spans, step_km, settings }, km, isLeft) {
  const listed = settings.link?.spans ?? [];
  const listedKm = (count) => listed.slice(0, count).reduce((sum, span) => sum + span.length_km, 0);
  const key = isLeft ? "start_km" : "end_km";
  const placesKm = (span, k) => [span[key], ...(listed.length === spans.length ? [listedKm(isLeft ? k : k + 1)] : [])];
  const span = spans.find((one, k) => placesKm(one, k).some((placeKm) => Math.abs(placeKm - km) < step_km / 4));
  if (!span) return null;
  const cell = isLeft ? z_km.findIndex((z) => z > span.start_km) : z_km.findLastIndex((z) => z < span.end_km);
  const fallDb = (span.loss_db_per_km ?? 0) * (span[key] - z_km[cell]);
  return { cell, km: span[key], dbm: known(power_dbm[cell]) ? power_dbm[cell] - fallDb : null };
}

function nearestCentre({ z_km, power_dbm }, km) {
  const gaps = z_km.map((z) => Math.abs(z - km));
  const cell = gaps.indexOf(Math.min(...gaps));
  return { cell, km: z_km[cell], dbm: power_dbm[cell] };
}

export class Cursors {
  #km = {};
  #profile = null;
  #range = [0, 1];

  constructor() {
    for (const name of "ab") {
      const handle = byId(`cursor-${name}`);
      handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
      handle.onpointermove = (event) => handle.hasPointerCapture(event.pointerId) && this.#move(name, this.#kmAt(event.clientX));
      byId(`at-${name}`).onchange = (event) => this.#move(name, event.target.valueAsNumber);
    }
  }

  show(profile, range) {
    [this.#profile, this.#range] = [profile, range];
    if (!profile) {
      for (const name of "ab") byId(`cursor-${name}`).hidden = true;
      for (const id of ["power-a", "power-b", "between", "loss", "slope", "fit"]) byId(id).textContent = "–";
      return;
    }
    const firstSpanKm = profile.spans[0]?.end_km ?? profile.z_km.at(-1);
    this.#km = { a: 0.1 * firstSpanKm, b: 0.6 * firstSpanKm, ...this.#km };
    const [left, right] = this.#km.a <= this.#km.b ? "ab" : "ba";
    this.#read(this.#place(left, true), this.#place(right, false));
  }

  #move(name, km) {
    if (known(km)) this.#km[name] = km;
    byId(`at-${name}`).blur();
    this.show(this.#profile, this.#range);
  }

  #pixelsPerKm() {
    return (byId("profile").clientWidth - margin().l - margin().r) / (this.#range[1] - this.#range[0]);
  }

  #kmAt(clientX) {
    const km = this.#range[0] + (clientX - byId("profile").getBoundingClientRect().left - margin().l) / this.#pixelsPerKm();
    return Math.min(this.#range[1], Math.max(this.#range[0], km));
  }

  // Draws one cursor, and returns where it rests.
  #place(name, isLeft) {
    const rest = spanEnd(this.#profile, this.#km[name], isLeft) ?? nearestCentre(this.#profile, this.#km[name]);
    const [handle, input] = [byId(`cursor-${name}`), byId(`at-${name}`)];
    const left = margin().l + (rest.km - this.#range[0]) * this.#pixelsPerKm();
    Object.assign(handle.style, { left: `${left}px`, top: `${margin().t}px`, bottom: `${margin().b}px` });
    handle.hidden = rest.km < this.#range[0] || rest.km > this.#range[1];
    if (document.activeElement !== input) input.value = rest.km.toFixed(2);
    byId(`power-${name}`).textContent = fixed(rest.dbm, 2);
    return rest;
  }

  #read(first, last) {
    const { z_km, sigma_db, spans } = this.#profile;
    const lossDb = known(first.dbm) && known(last.dbm) ? first.dbm - last.dbm : null;
    const km = last.km - first.km;
    // The errors of neighbouring cells are correlated, and do not add in quadrature.
    const sigmaDb = last.cell - first.cell > 2 ? Math.hypot(sigma_db[first.cell], sigma_db[last.cell]) : null;
    const isAcross = spans.some(({ start_km }) => start_km > z_km[first.cell] && start_km < z_km[last.cell]);
    byId("across").hidden = !isAcross;
    byId("between").textContent = fixed(km, 2);
    byId("loss").textContent = fixed(lossDb, 2) + (known(lossDb) && sigmaDb ? ` ± ${fixed(Math.max(sigmaDb, 0.01), 2)}` : "");
    byId("slope").textContent = fixed(known(lossDb) && !isAcross ? lossDb / km : null, 3);
    byId("fit").textContent = fixed(isAcross ? null : fittedSlope(this.#profile, first.cell, last.cell), 3);
  }
}
