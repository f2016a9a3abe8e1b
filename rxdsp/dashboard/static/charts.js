// The charts. No text from a run or a file reaches Plotly, which would read tags in it.

import { clock, dateTime } from "./page.js";

const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const OPTIONS = { displayModeBar: false, doubleClick: false, showTips: false };
// Plotly takes a second to start. Incidents, tables and requests do not wait for it.
const loaded = window.Plotly ?? new Promise((resolve) => document.getElementById("plotly").addEventListener("load", resolve));
const newest = {};
const TREND_COLUMNS = 250;
const narrow = matchMedia("(max-width: 700px)");
export const margin = () => ({ l: narrow.matches ? 46 : 72, r: narrow.matches ? 12 : 72, t: 8, b: 42 });
// Each kind's symbol and colour in the strip under the profile.
const ICONS = {
  span: ["circle", colour("power")], amplifier: ["triangle-right", colour("good")], junction: ["diamond-tall", colour("dim")],
  gain: ["triangle-up", colour("good")], loss: ["triangle-down", colour("bad")], pump: ["triangle-left", "#ffb347"],
  "forward-pump": ["triangle-right", "#ffb347"],
  filter: ["square", "#4dd0e1"], pdl: ["diamond", "#ce93d8"], echo: ["circle", "#d7b48a"],
};

function axis(title, more = {}) {
  const grid = { gridcolor: colour("rule"), linecolor: "#31425a", showline: true, zeroline: false };
  return { title: { text: title, standoff: 6 }, ...grid, ...more };
}

async function draw(id, traces, layout, options = {}) {
  const plot = document.getElementById(id);
  newest[id] = traces;
  await loaded;
  if (newest[id] !== traces) return null; // a later call draws it
  const font = { family: style.fontFamily, size: 0.9 * parseFloat(style.fontSize), color: colour("dim") };
  const hoverlabel = { bgcolor: colour("raised"), bordercolor: "#31425a", font: { color: colour("ink") } };
  const look = { paper_bgcolor: colour("panel"), plot_bgcolor: "#0c121a", showlegend: false, font, hoverlabel };
  return Plotly.react(plot, traces, { ...look, width: plot.clientWidth, height: plot.clientHeight, ...layout }, { ...OPTIONS, ...options });
}

// For what a draw gave. A drag zooms in, and a double click goes back.
export function onZoom(plot, zoomed, reset) {
  for (const [event, listener] of Object.entries({ plotly_relayout: zoomed, plotly_doubleclick: reset })) {
    plot?.removeAllListeners(event);
    plot?.on(event, listener);
  }
}

function line(x, y, name, more = {}) {
  return { x, y, mode: "lines", hoverinfo: "skip", ...more, line: { color: colour(name), width: 1.5, ...more.line } };
}

// One closed outline for each run of known cells, so that the band does not bridge a gap.
function band(places, values, sigmas, name = "power", more = {}) {
  const runs = [[]];
  places.forEach((_, i) => (values[i] === null || sigmas[i] === null ? runs.push([]) : runs.at(-1).push(i)));
  const outline = (at) => runs.flatMap((run) => [...run.map((i) => at(i, 2)), ...run.map((i) => at(i, -2)).reverse(), null]);
  const [x, y] = [outline((i) => places[i]), outline((i, count) => values[i] + count * sigmas[i])];
  return line(x, y, name, { fill: "toself", fillcolor: `${colour(name)}38`, line: { width: 0 }, ...more });
}

// Labels of losses take turns on two rows, so that neighbours do not cover each other.
function mark(event, index) {
  const [color, x] = [colour("bad"), event.z_km];
  const growth = "growth_db" in event ? ` (grew by ${event.growth_db.toFixed(2)})` : "";
  const text = `<b>▼ ${event.loss_db.toFixed(2)} dB</b>${growth}${narrow.matches ? "" : ` at ${x.toFixed(1)} km`}`;
  return {
    shape: { type: "line", x0: x, x1: x, yref: "y domain", y0: 0, y1: 1, line: { color, width: 1, dash: "dot" } },
    label: { x, yref: "paper", y: 1, yshift: -2 - 1.4 * (index % 2) * parseFloat(style.fontSize), yanchor: "top", text, showarrow: false, font: { color }, bgcolor: "#0c121a" },
  };
}

// The fibre, a stem down to each icon, and the icons with their labels.
function linkMap({ icons, edges_km }) {
  const lengthKm = edges_km.at(-1);
  const [symbol, color] = [0, 1].map((k) => icons.map((icon) => ICONS[icon.kind][k]));
  const side = ({ row, z_km }) => (row === 0 ? "top center" : z_km < 0.88 * lengthKm ? "middle right" : "middle left");
  const stems = [icons.flatMap(({ z_km }) => [z_km, z_km, null]), icons.flatMap(({ row }) => [0, row, null])];
  const size = icons.map(({ kind, row }) => (kind === "span" ? 3 : row ? 10 : 14));
  return [
    line(...stems, "dim", { yaxis: "y3", line: { width: 0.7 } }),
    line([0, lengthKm], [0, 0], "power", { yaxis: "y3", line: { width: 3 } }),
    {
      name: "icons", mode: "markers+text", yaxis: "y3", hoverinfo: "skip", cliponaxis: false,
      x: icons.map((icon) => icon.z_km), y: icons.map((icon) => icon.row), marker: { symbol, color, size, opacity: 1, line: { width: 0 } },
      text: icons.map((icon) => (narrow.matches && icon.kind === "span" ? "" : icon.label)), textposition: icons.map(side), textfont: { color },
    },
  ];
}

// From the model and the cells that are well measured: one noisy cell must not flatten the rest.
function powerRange({ z_km, power_dbm, sigma_db, model_dbm }, [near, far]) {
  const inView = (values) => values.filter((dbm, i) => dbm !== null && z_km[i] >= near && z_km[i] <= far);
  const trusted = inView(model_dbm).concat(inView(power_dbm.map((dbm, i) => (sigma_db[i] < 1 ? dbm : null))));
  const values = trusted.length ? trusted : inView(power_dbm);
  if (!values.length) return undefined;
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return [low - 0.12 * (high - low) - 0.2, high + 0.25 * (high - low) + 0.2];
}

export function drawProfile(profile, shown, view, other) {
  const { z_km, otdr } = profile;
  const inView = (thing) => thing.z_km >= view.x[0] && thing.z_km <= view.x[1];
  const hover = { customdata: profile.sigma_db, hovertemplate: "%{x:.2f} km<br>%{y:.2f} ± %{customdata:.2f} dBm<extra></extra>" };
  const dots = { name: "power", mode: "lines+markers", marker: { size: z_km.length > 300 ? 2 : 4.5 }, hoverinfo: undefined };
  const traces = [
    band(z_km, profile.power_dbm, profile.sigma_db),
    ...(other ? [line(other.z_km, other.power_dbm, "compared", { name: "compared" })] : []),
    ...otdr.map((trace) => line(trace.z_km, trace.power_dbm, "otdr", { name: "otdr", visible: shown.otdr })),
    line(z_km, profile.baseline_dbm, "baseline", { name: "baseline", visible: shown.baseline, line: { dash: "dash" } }),
    line(z_km, profile.correlation, "correlation", { name: "correlation", visible: shown.correlation, yaxis: "y2" }),
    line(z_km, profile.power_dbm, "power", { ...dots, ...hover, line: { width: 2 } }),
    line(z_km, profile.model_dbm, "model", { name: "model", visible: shown.model, line: { width: 1.2 } }),
    ...linkMap({ ...profile, icons: profile.icons.filter(inView) }),
  ];
  const marks = profile.events.filter((event) => event.kind === "loss" && inView(event)).map(mark);
  const rows = Math.max(0, ...profile.icons.map((icon) => icon.row));
  const plotHeight = document.getElementById("profile").clientHeight - margin().t - margin().b;
  const strip = Math.min((1.3 * (rows + 2) * parseFloat(style.fontSize)) / Math.max(plotHeight, 1), 0.4);
  return draw("profile", traces, {
    margin: margin(),
    xaxis: axis("Distance from the transmitter, km", { range: [...view.x], anchor: "y3" }),
    yaxis3: { domain: [0, strip], range: [rows + 0.6, -1.4], visible: false, fixedrange: true },
    yaxis: axis("Power, dBm", { domain: [strip, 1], range: view.y ? [...view.y] : powerRange(profile, view.x) }),
    yaxis2: axis("Correlation (not a power)", { overlaying: "y", side: "right", tickmode: "auto", showgrid: false, visible: shown.correlation }),
    shapes: marks.map((each) => each.shape),
    annotations: marks.map((each) => each.label),
  });
}

export function drawWaterfall(waterfall, view) {
  const rows = waterfall.time_unix_s.map((_, row) => row);
  const tickvals = rows.filter((row) => (rows.length - 1 - row) % Math.ceil(rows.length / 4) === 0);
  const thirdLargest = (row) => row.map(Math.abs).sort((a, b) => b - a)[2] ?? 0; // one wild cell must not set the scale
  const reachDb = Math.max(1, Math.ceil(Math.max(...waterfall.change_db.map(thirdLargest))));
  const trace = {
    showscale: !narrow.matches, type: "heatmap", x: waterfall.z_km, y: rows, z: waterfall.change_db, zmin: -reachDb, zmax: reachDb,
    colorscale: [[0, "#ffb347"], [0.25, "#d9344f"], [0.5, "#0c121a"], [0.75, "#1d6fb8"], [1, "#8be4ff"]],
    colorbar: { thickness: 9, outlinewidth: 0, xpad: 0, x: 1.008, tickvals: [-reachDb, 0, reachDb], ticktext: [`−${reachDb} dB`, "0", `+${reachDb} dB`] },
    hovertemplate: "%{x:.1f} km: %{z:+.2f} dB<extra></extra>",
  };
  const isLong = waterfall.time_unix_s.at(-1) - waterfall.time_unix_s[0] > 86400;
  const when = (unixS) => (isLong ? dateTime(unixS).slice(narrow.matches ? 5 : 2, 10) : clock(unixS).slice(0, narrow.matches ? 5 : 8));
  const ticktext = tickvals.map((row) => when(waterfall.time_unix_s[row]));
  return draw("waterfall", [trace], {
    margin: { ...margin(), t: 4, b: 24, autoexpand: false },
    xaxis: axis("", { range: [...view.x], fixedrange: true, ticksuffix: " km" }),
    yaxis: axis("", { tickvals, ticktext, fixedrange: true, showgrid: false, range: [rows.length - 0.5, -0.5] }),
  });
}

export function drawChange({ z_km, db, sigma_db }, view) {
  const hover = { name: "change", hoverinfo: undefined, customdata: sigma_db, hovertemplate: "%{x:.2f} km<br>%{y:+.2f} ± %{customdata:.2f} dB<extra></extra>" };
  const reachDb = 1.2 * Math.max(0.5, ...db.filter((value, i) => value !== null && sigma_db[i] < 1).map(Math.abs));
  return draw("change", [band(z_km, db, sigma_db, "compared"), line(z_km, db, "compared", hover)], {
    margin: { ...margin(), t: 4, b: 24 },
    xaxis: axis("", { range: [...view.x], fixedrange: true, ticksuffix: " km" }),
    yaxis: axis("Change, dB", { range: [-reachDb, reachDb], fixedrange: true, zeroline: true, zerolinecolor: colour("dim") }),
  });
}

// The places of the least and the greatest value in each column, so that no peak is lost.
function extremes(timesS, values, [fromS, toS]) {
  const columns = new Map();
  values.forEach((value, i) => {
    const column = Math.max(-1, Math.min(TREND_COLUMNS, Math.floor((TREND_COLUMNS * (timesS[i] - fromS)) / (toS - fromS || 1))));
    const [low, high] = columns.get(column) ?? [i, i];
    const isOutside = column === -1 || column === TREND_COLUMNS; // there, only the nearest is needed
    columns.set(column, isOutside ? (column < 0 ? [i, i] : [low, high]) : [value < values[low] ? i : low, value > values[high] ? i : high]);
  });
  return [...new Set([...columns.values()].flat())].sort((a, b) => a - b);
}

// One span's launch above its loss, each with two sigmas. `zoomS` is the range of times on show, or null for all.
export function drawTrend(trend, zoomS) {
  const timesS = trend.time_unix_s;
  const figure = (key, sigmaKey, name, yaxis) => {
    const kept = extremes(timesS, trend[key], zoomS ?? [timesS[0], timesS.at(-1)]);
    const [times, values, sigmas] = [timesS, trend[key], trend[sigmaKey]].map((all) => kept.map((i) => all[i]));
    const hover = { hoverinfo: undefined, hovertemplate: "%{x}<br>%{y:.2f}<extra></extra>", mode: kept.length < 60 ? "lines+markers" : "lines" };
    const x = times.map(dateTime);
    return [band(x, values, sigmas, name, { yaxis }), line(x, values, name, { name: key, yaxis, marker: { size: 4 }, ...hover })];
  };
  const traces = [...figure("launch_dbm", "launch_sigma_db", "good", "y2"), ...figure("total_loss_db", "total_loss_sigma_db", "model", "y")];
  return draw("trend", traces, {
    margin: { ...margin(), l: 84, r: Math.max(margin().r, 30), t: 4, b: 38 },
    xaxis: axis("", { type: "date", tickangle: 0, nticks: narrow.matches ? 4 : 0, range: zoomS?.map(dateTime) }),
    yaxis: axis("Loss<br>dB", { domain: [0, 0.47], fixedrange: true }),
    yaxis2: axis("Launch<br>dBm", { domain: [0.53, 1], fixedrange: true }),
  });
}

export function drawConstellations(densities) {
  const colorscale = [[0, "#0c121a"], [0.15, "#14476e"], [0.5, colour("power")], [1, "#ffffff"]];
  const layout = { margin: { l: 12, r: 8, t: 4, b: 12 }, annotations: [] };
  const traces = densities.map((z, index) => {
    const [suffix, hidden] = [index ? index + 1 : "", { visible: false, fixedrange: true, constrain: "domain" }];
    layout[`xaxis${suffix}`] = { ...hidden, domain: [0.51 * index, 0.51 * index + 0.49] };
    layout[`yaxis${suffix}`] = { ...hidden, anchor: `x${suffix}`, scaleanchor: `x${suffix}` };
    const corner = { xref: `x${suffix} domain`, yref: `y${suffix} domain`, x: 0.01, y: 1 };
    layout.annotations.push({ ...corner, text: "XY"[index], showarrow: false });
    return { type: "heatmap", z, xaxis: `x${suffix}`, yaxis: `y${suffix}`, colorscale, showscale: false, zsmooth: "fast", hoverinfo: "skip" };
  });
  return draw("constellations", traces, layout);
}

export function drawSpectrum({ spectrum_ghz, spectrum_db }) {
  const order = spectrum_ghz.map((_, i) => i).sort((a, b) => spectrum_ghz[a] - spectrum_ghz[b]);
  const trace = line(order.map((i) => spectrum_ghz[i]), order.map((i) => spectrum_db[i]), "power");
  return draw("spectrum", [trace], {
    margin: { l: 52, r: 12, t: 4, b: 42 },
    xaxis: axis("Frequency, GHz", { fixedrange: true }),
    yaxis: axis("Spectrum, dB", { fixedrange: true }),
  });
}
