// Two cursors that read the measured profile as an OTDR viewer does. They rest on cell centres.

import { margin } from "./charts.js";
import { byId, fixed, known } from "./page.js";

// The fall in dB/km of a weighted least-squares line through the cells from `first` to `last`.
function fittedSlope({ z_km, power_dbm, sigma_db }, first, last) {
  const cells = z_km.map((_, i) => i).filter((i) => i >= first && i <= last && known(power_dbm[i]));
  const sum = (term) => cells.reduce((total, i) => total + term(i) / (sigma_db[i] || 1) ** 2, 0);
  const middleKm = sum((i) => z_km[i]) / sum(() => 1);
  return cells.length < 2 ? null : -sum((i) => (z_km[i] - middleKm) * power_dbm[i]) / sum((i) => (z_km[i] - middleKm) ** 2);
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
    this.#read(this.#place("a"), this.#place("b"));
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

  // Draws one cursor on its nearest cell, and returns that cell.
  #place(name) {
    const { z_km, power_dbm } = this.#profile;
    const gaps = z_km.map((z) => Math.abs(z - this.#km[name]));
    const cell = gaps.indexOf(Math.min(...gaps));
    const [handle, input] = [byId(`cursor-${name}`), byId(`at-${name}`)];
    const left = margin().l + (z_km[cell] - this.#range[0]) * this.#pixelsPerKm();
    Object.assign(handle.style, { left: `${left}px`, top: `${margin().t}px`, bottom: `${margin().b}px` });
    handle.hidden = z_km[cell] < this.#range[0] || z_km[cell] > this.#range[1];
    if (document.activeElement !== input) input.value = z_km[cell].toFixed(2);
    byId(`power-${name}`).textContent = fixed(power_dbm[cell], 2);
    return cell;
  }

  #read(a, b) {
    const { z_km, power_dbm, sigma_db } = this.#profile;
    const [first, last] = [Math.min(a, b), Math.max(a, b)];
    const lossDb = known(power_dbm[a]) && known(power_dbm[b]) ? power_dbm[first] - power_dbm[last] : null;
    const km = z_km[last] - z_km[first];
    // The errors of neighbouring cells are correlated, and do not add in quadrature.
    const sigmaDb = last - first > 2 ? Math.hypot(sigma_db[a], sigma_db[b]) : null;
    byId("between").textContent = fixed(km, 2);
    byId("loss").textContent = fixed(lossDb, 2) + (known(lossDb) && sigmaDb ? ` ± ${fixed(Math.max(sigmaDb, 0.01), 2)}` : "");
    byId("slope").textContent = fixed(known(lossDb) ? lossDb / km : null, 3);
    byId("fit").textContent = fixed(fittedSlope(this.#profile, first, last), 3);
  }
}
