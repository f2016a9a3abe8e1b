// The two time sliders and the trends. The right end of one slider is now, and the left end of the other is off.

import { drawTrend, onZoom } from "./charts.js";
import { ask, byId, dateTime, element, fill, orToast } from "./page.js";

const REFRESH_MS = 5000;
const json = async (path) => (await ask(path)).json();

export class History {
  profile = null; // a stored one, if one is shown
  comparison = null;
  #run = false;
  #ids = [];
  #timesS = [];
  #chosen = { shown: null, against: null };
  #onShow = { ...this.#chosen };
  #isOpen = false;
  #trend = null;
  #zoomS = null;
  #refreshedMs = 0;
  #busy = false;
  #wanted = false;
  #onView;

  constructor(onView) {
    this.#onView = onView;
    byId("shown").oninput = ({ target }) => this.#choose({ shown: this.#ids[target.valueAsNumber] ?? null });
    byId("compared").oninput = ({ target }) => this.#choose({ against: this.#ids[target.valueAsNumber - 1] ?? null });
    byId("now").onclick = () => this.#choose({ shown: null, against: null });
    byId("trend-span").onchange = orToast(() => this.#fetchTrend());
    new ResizeObserver(() => this.#showTrend()).observe(byId("trend"));
  }

  timeOf(slider) {
    return this.#chosen[slider] === null ? null : dateTime(this.#timesS[this.#ids.indexOf(this.#chosen[slider])]);
  }

  // `run` names the history that can be asked now, and is false if there is none.
  follow(run, latest) {
    const names = latest?.span_names ?? [];
    if (names.length) this.#listSpans(names);
    if (this.#isOpen !== Boolean(run)) {
      this.#isOpen = Boolean(run);
      this.#showSliders();
    }
    if (!run || (run === this.#run && performance.now() < this.#refreshedMs + REFRESH_MS)) return;
    const isOther = run !== this.#run;
    [this.#run, this.#refreshedMs] = [run, performance.now()];
    this.#refresh(isOther).catch((error) => (byId("trend-empty").textContent = error.message));
  }

  // A comparison with the live profile follows it.
  onProfile() {
    if (this.#isOpen && this.#chosen.shown === null && this.#chosen.against !== null) this.#choose({});
  }

  #listSpans(names) {
    const span = byId("trend-span").value;
    fill("trend-span", names.map((name, k) => Object.assign(element("option", `Span ${k + 1}${name ? `: ${name}` : ""}`), { value: k + 1 })));
    if (span && span <= names.length) byId("trend-span").value = span;
  }

  async #refresh(isOther) {
    const after = isOther ? 0 : (this.#ids.at(-1) ?? 0);
    const [{ profiles }] = await Promise.all([json(`history?after=${after}`), isOther && this.#fetchTrend()]);
    if (!isOther && (!profiles.id.length || after !== (this.#ids.at(-1) ?? 0))) return;
    this.#ids = isOther ? profiles.id : this.#ids.concat(profiles.id);
    this.#timesS = isOther ? profiles.time_unix_s : this.#timesS.concat(profiles.time_unix_s);
    const gone = Object.keys(this.#chosen).filter((slider) => this.#chosen[slider] !== null && !this.#ids.includes(this.#chosen[slider]));
    if (gone.length) this.#choose(Object.fromEntries(gone.map((slider) => [slider, null])));
    this.#showSliders();
    if (!isOther) await this.#fetchTrend();
  }

  #showSliders() {
    const [{ shown, against }, count] = [this.#chosen, this.#ids.length];
    Object.assign(byId("shown"), { max: count, disabled: !count || !this.#isOpen }).value = shown === null ? count : this.#ids.indexOf(shown);
    Object.assign(byId("compared"), { max: count, disabled: !count || !this.#isOpen }).value = this.#ids.indexOf(against) + 1;
    byId("shown-time").textContent = this.timeOf("shown") ?? "Now";
    byId("compared-time").textContent = this.timeOf("against") ?? "Nothing";
    byId("now").disabled = shown === null && against === null;
  }

  #choose(change) {
    Object.assign(this.#chosen, change);
    this.#showSliders();
    this.#wanted = true;
    if (!this.#busy) orToast(() => this.#fetchViews())();
  }

  // One request at a time, however fast a slider moves.
  async #fetchViews() {
    this.#busy = true;
    try {
      while (this.#wanted) {
        this.#wanted = false;
        const chosen = { ...this.#chosen };
        const query = new URLSearchParams(Object.entries(chosen).filter(([, id]) => id !== null)).toString();
        const labels = { shown: this.timeOf("shown"), against: this.timeOf("against") };
        Object.assign(this, query ? await json(`view?${query}`) : { profile: null, comparison: null }, { labels });
        this.#onShow = chosen;
        await this.#onView();
      }
    } catch (error) {
      this.#chosen = { ...this.#onShow }; // or the sliders would give another time to the trace on show
      this.#showSliders();
      throw error;
    } finally {
      this.#busy = false;
    }
  }

  async #fetchTrend() {
    this.#trend = await json(`trends/${byId("trend-span").value || 1}`);
    this.#showTrend();
  }

  async #showTrend() {
    byId("trend-empty").hidden = Boolean(this.#trend?.time_unix_s.length);
    if (!byId("trend-empty").hidden) return;
    const zoomTo = (rangeS) => ((this.#zoomS = rangeS), this.#showTrend());
    const ends = (change) => [0, 1].map((end) => Date.parse(change[`xaxis.range[${end}]`]?.replace(/ |$/, "T").replace(/T$/, "T00:00")) / 1000);
    onZoom(await drawTrend(this.#trend, this.#zoomS), (change) => ends(change).every(Number.isFinite) && zoomTo(ends(change)), () => zoomTo(null));
  }
}
