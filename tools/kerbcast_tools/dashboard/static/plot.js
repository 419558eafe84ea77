// One time chart, drawn by Plotly. Its times are plain seconds, as Plotly knows no time zones.

import { amount, byId, clockIn, element, fill, stampIn } from "./common.js";

const TICK_STEPS_S = [300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
const TICK_ROOM = 80; // pixels
const TONES = { forecast: "forecast", day: "day", usual: "good", reading: "text" };
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const asText = (text) => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`); // Plotly takes its labels for markup
const charts = new Map(); // what each shows, by its id
const readAt = new Map(); // the time that the keyboard is reading on each
let library;

// The library is large, so it is fetched only once the rest of the page has been shown.
function loaded() {
  library ??= new Promise((resolve, reject) => {
    const script = Object.assign(element("script", { src: "charts/plotly.js" }), { onload: resolve, onerror: () => ((library = null), reject()) });
    requestAnimationFrame(() => setTimeout(() => document.head.append(script)));
  });
  return library;
}

// Round times of the station's own clock, each with its date where that changes.
function timeTicks([from, to], zone, width) {
  const [clock, date] = [clockIn(zone, { hour: "2-digit", minute: "2-digit" }), clockIn(zone, { weekday: "short", day: "numeric", month: "short" })];
  const wanted = ((to - from) * TICK_ROOM) / width;
  const step = TICK_STEPS_S.find((each) => each >= wanted) ?? TICK_STEPS_S.at(-1);
  const secondOfDay = (time) => clock(time).split(":").reduce((hours, minutes) => 3600 * hours + 60 * minutes);
  const [stride, first] = [Math.min(step, 3600), Math.ceil(from / 300) * 300];
  const ticks = [];
  for (let time = first + ((stride - (secondOfDay(first) % stride)) % stride); time <= to; time += stride) if (secondOfDay(time) % step === 0) ticks.push(time);
  const tickvals = ticks.filter((_, i) => i % Math.ceil(wanted / step) === 0);
  const label = (time, i) => (step >= 86400 ? date(time) : clock(time) + (i && date(time) === date(tickvals[i - 1]) ? "" : `<br>${date(time)}`));
  return { tickvals, ticktext: tickvals.map(label) };
}

// The places of each run of values that has no gap in it.
function runsOf(values, joinsGaps) {
  const runs = [];
  values.forEach((value, i) => {
    if (value == null) return;
    if (runs.length && (joinsGaps || values[i - 1] != null)) runs.at(-1).push(i);
    else runs.push([i]);
  });
  return runs;
}

// A line, and its band if it has one. Neither crosses a gap, and a value with a gap on both sides is a dot.
function traces({ label, tone, dash, joinsGaps, columns: [values, lower, upper] }, times) {
  const [runs, color] = [runsOf(values, joinsGaps), colour(TONES[tone])];
  const through = (places, column) => places.map((i) => column[i]);
  const apart = (pieces, points) => pieces.flatMap((run) => [...points(run), null]);
  const around = (run, over, under) => [...through(run, over), ...through(run, under).reverse()];
  const [lone, common] = [runs.filter((run) => run.length === 1).flat(), { mode: "lines", hoverinfo: "none" }];
  return [
    ...(lower ? [{ ...common, hoverinfo: "skip", x: apart(runs, (run) => around(run, times, times)), y: apart(runs, (run) => around(run, upper, lower)), fill: "toself", fillcolor: `${color}38`, line: { width: 0 } }] : []),
    { ...common, name: label, x: apart(runs, (run) => through(run, times)), y: apart(runs, (run) => through(run, values)), line: { color, dash, width: lower ? 2 : 1.5 } },
    { ...common, mode: "markers", x: through(lone, times), y: through(lone, values), marker: { color, size: 4 } },
  ];
}

// Each spell of a fault or an incident, the limit across the chart, and the present down it.
function shapes({ spells, rules: { now, nowLabel, limit }, range }) {
  const named = (text, tone, place) => ({ text, font: { color: colour(tone), size: 12 }, textangle: 0, textposition: "start", xanchor: "left", yanchor: "bottom", ...place });
  const down = { yref: "paper", y0: 0, y1: 1 };
  return [
    ...spells.map(({ state, from, to }) => ({ ...down, type: "rect", name: state, x0: from, x1: to, layer: "below", line: { width: 0 }, fillcolor: `${colour(state === "incident" ? "warn" : "bad")}30` })),
    ...(now >= range[0] && now <= range[1] ? [{ ...down, type: "line", x0: now, x1: now, line: { color: colour("quiet"), width: 1 }, label: named(nowLabel, "quiet") }] : []),
    ...(limit == null ? [] : [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit, line: { color: colour("warn"), width: 1, dash: "dot" }, label: named(`limit ${amount(limit)}`, "warn") }]),
  ];
}

function layoutOf(chart, { clientWidth: width, clientHeight: height }) {
  const { times, lines, range, rules, zone, unit } = chart;
  const highest = (column) => column.reduce((top, value, i) => (times[i] >= range[0] && times[i] <= range[1] ? Math.max(top, value) : top), 0);
  const top = Math.max(...lines.flatMap(({ columns }) => columns.map(highest)), rules.limit ?? 0) || 1;
  const axis = { gridcolor: colour("rule"), zeroline: false };
  return {
    width, height, showlegend: false, hovermode: "x", margin: { l: 52, r: 8, t: 8, b: 38 }, paper_bgcolor: "#0000", plot_bgcolor: "#0000",
    font: { color: colour("quiet"), family: "system-ui, sans-serif", size: 12 },
    xaxis: { ...axis, type: "linear", range: [...range], tickangle: 0, ...timeTicks(range, zone, width), showspikes: true, spikemode: "across", spikethickness: 1, spikedash: "dot", spikecolor: colour("quiet") },
    yaxis: { ...axis, type: "linear", range: [0, 1.05 * top], fixedrange: true, title: { text: asText(unit), font: { size: 12 } } },
    shapes: shapes(chart),
  };
}

// It names each line, and gives its value at the time that is pointed at, if one is.
function showLegend(id, time) {
  const { times, lines, zone } = charts.get(id);
  const at = times.indexOf(time);
  const figures = ([value, lower, upper]) => (value == null ? "" : `: ${amount(value)}${lower == null ? "" : ` (${amount(lower)} to ${amount(upper)})`}`);
  fill(`${id}-legend`, [
    ...lines.map(({ label, tone, columns }) => element("span", { class: tone }, element("i", {}), label + figures(columns.map((column) => column[at])))),
    ...(at < 0 ? [] : [element("b", {}, stampIn(zone)(time))]),
  ]);
}

// Shift with an arrow key reads the chart from one time to the next, starting at the present.
function readByKey(id, event) {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!step || !event.shiftKey) return;
  event.preventDefault();
  const { times, range, rules } = charts.get(id);
  const shown = times.filter((time) => time >= range[0] && time <= range[1]);
  const at = shown.indexOf(readAt.get(id));
  const time = at < 0 ? (shown.findLast((each) => each <= rules.now) ?? shown[0]) : (shown[at + step] ?? shown[at]);
  readAt.set(id, time);
  showLegend(id, time);
}

// Each of `chart.lines` has `columns` that go with `chart.times`: its values, and perhaps its lower and upper bounds.
export async function drawChart(id, chart) {
  const parent = byId(id);
  charts.set(id, chart);
  await loaded();
  if (charts.get(id) !== chart) return;
  const isNew = !parent.data;
  await Plotly.react(parent, chart.lines.flatMap((line) => traces(line, chart.times)), layoutOf(chart, parent), { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false });
  showLegend(id, readAt.get(id));
  if (!isNew) return;
  parent.addEventListener("keydown", (event) => readByKey(id, event));
  parent.addEventListener("focus", () => byId(`${id}-legend`).setAttribute("aria-live", "polite"));
  parent.addEventListener("blur", () => (readAt.delete(id), byId(`${id}-legend`).removeAttribute("aria-live"), showLegend(id)));
  parent.on("plotly_hover", ({ points }) => showLegend(id, points[0].x));
  parent.on("plotly_unhover", () => showLegend(id));
  parent.on("plotly_doubleclick", () => chart.onZoom(null));
  parent.on("plotly_relayout", (changed) => "xaxis.range[0]" in changed && chart.onZoom([changed["xaxis.range[0]"], changed["xaxis.range[1]"]]));
}
