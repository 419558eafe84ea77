// One series: its readings, its forecasts, and how past forecasts fared.

import { amount, byId, duration, element, fill, follow, knownZone, numberCell, onChoice, percent, problemLines, remembered, showChoices, spaced, stampIn } from "./common.js";
import { drawChart } from "./plot.js";
import { icon } from "./signs.js";
import { MOVES, listenForZoom, moved, withinData } from "./zoom.js";

const SPANS = [["6", "hours"], ["24", "day"], ["168", "week"], ["Infinity", "all"]];
const STATES = {
  ok: "back to normal",
  silent: "the detector fell silent",
  stuck: "the detector stuck at one value",
  zeros: "the detector began to read only zeros",
  out_of_range: "the detector read out of range",
  incident: "incident: readings far from their forecast",
};
const [view, change] = remembered({ station: "", variable: "", hours: SPANS[0][0], horizon: 0, from: 0, to: 0 });
const name = { station: view.station, variable: view.variable };
let [series, history, zone, seq, isStale] = [null, null, "UTC", "", false];

// The first and the last time on the charts: those that were zoomed to, or else the chosen span around the present.
function shownTimes() {
  if (view.to > view.from) return [view.from, view.to];
  const [{ times }, now, hours] = [history, series.forecast.origin, Number(view.hours) || Number(SPANS[0][0])];
  const reach = Math.min(times.at(-1) - now, Math.max(1800 * hours, series.forecast.points.at(-1)[0]));
  // At the shortest span the future has a third of the width at least, even late in the day, when little is forecast.
  const back = Math.min(3600 * hours, view.hours === SPANS[0][0] ? 2 * reach : Infinity);
  return [Math.max(times[0], now - back), now + reach];
}

// With no range, it zooms back to the chosen span.
function zoomTo(range, isOneOfMany) {
  const [from, to] = range ? withinData(range, history.times) : [0, 0];
  change({ from, to }, { isOneOfMany });
  draw();
}

async function draw() {
  const { times, readings, usual, day, fan, past, spells } = history;
  const { origin, level, warning } = series.forecast;
  showChoices("spans", SPANS, view.to ? "" : view.hours);
  showChoices("horizons", history.horizons.map((each) => [each, duration(each)]), history.horizon_s);
  const rules = { now: origin, nowLabel: isStale ? "last forecast" : "now", limit: warning?.limit };
  const common = { times, spells, rules, zone, unit: series.unit || spaced(name.variable), range: shownTimes(), onZoom: zoomTo };
  const forecast = { label: `Forecast, ${percent(level)} band`, tone: "forecast" };
  const curve = { label: history.day_level ? `Day curve, ${percent(history.day_level)} band` : "Day curve, none yet", tone: "day", dash: "dash", columns: day };
  const plain = [{ label: "Usual", tone: "usual", dash: "dot", columns: usual }, { label: "Reading", tone: "reading", columns: readings }];
  await drawChart("ahead", { ...common, lines: [curve, { ...forecast, columns: fan, joinsGaps: true }, ...plain] });
  await drawChart("past", { ...common, lines: [{ ...forecast, columns: past }, ...plain] });
}

function showTables() {
  const stamp = stampIn(zone);
  const none = (text) => [element("tr", {}, element("td", { colspan: 5, class: "quiet" }, text))];
  const scores = history.scores.map(({ horizon_s, count, mae, naive, coverage }) =>
    element("tr", {}, element("td", {}, duration(horizon_s)), ...[amount(count), amount(mae), amount(naive), percent(coverage)].map((text) => numberCell("", text))),
  );
  const notices = history.notices.map(({ since, text, state }) =>
    element("tr", {}, element("td", {}, stamp(since)), element("td", {}, text ?? STATES[state])),
  );
  fill("scores", scores.length ? scores : none("No forecast has met its reading yet."));
  fill("notices", notices.length ? notices : none("Nothing has been reported."));
}

// A route's messages are in seconds, and people think of its trips in minutes.
function inMinutes({ series, history }) {
  const minutes = (seconds) => (seconds == null ? null : seconds / 60);
  series.unit = "min";
  if (series.forecast.warning) series.forecast.warning.limit /= 60;
  if (!history) return;
  for (const line of ["readings", "usual", "day", "fan", "past"]) history[line] = history[line].map((column) => column.map(minutes));
  for (const score of history.scores) [score.mae, score.naive] = [score.mae / 60, score.naive / 60];
}

function show(answer) {
  if (answer.is_route) inMinutes(answer);
  series = answer.series;
  if (!series) {
    byId("about").textContent = "Nothing has been heard of this series.";
    return;
  }
  const [zoneBefore, wasStale] = [zone, isStale];
  [zone, isStale] = [knownZone(answer.timezone), answer.traffic.condition === "stale"];
  const newest = series.forecast.origin == null ? "no forecast yet" : `newest interval ${stampIn(zone)(series.forecast.origin)}`;
  byId("about").textContent = [series.name !== name.station && name.station, series.box && `box ${series.box}`, newest, `times in ${zone}`].filter(Boolean).join(" · ");
  fill("problems", series.problems.length ? problemLines(series.problems) : []);
  showName(series.name);
  const dated = isStale && series.forecast.origin != null ? ` The last was made at ${stampIn(zone)(series.forecast.origin)}.` : "";
  fill("sentence", [icon(answer.traffic.condition), element("span", {}, answer.traffic.sentence + dated)]);
  byId("history").classList.toggle("dated", isStale);
  if (answer.history) [history, seq] = [answer.history, series.seq];
  if (answer.history || (history && (isStale !== wasStale || zone !== zoneBefore))) {
    byId("history").hidden = false;
    showTables();
    return draw();
  }
}

function showName(called) {
  const text = `${called} · ${spaced(name.variable)}`;
  if (byId("name").textContent !== text) [byId("name").textContent, document.title] = [text, `${text} · Kerbcast`];
}

showName(name.station);
for (const table of ["readings", "forecasts"]) byId(table).href = `${table}.csv?${new URLSearchParams(name)}`;

const update = follow(() => `api/series?${new URLSearchParams({ ...name, seq, horizon: view.horizon })}`, show);
onChoice("spans", (hours) => (change({ hours }), zoomTo(null)));
onChoice("horizons", (value) => (change({ horizon: Number(value) }), (seq = ""), update()));
fill("moves", Object.entries(MOVES).map(([value, { sign, label }]) => element("button", { value, "aria-label": label }, sign)));
onChoice("moves", (move) => zoomTo(moved(shownTimes(), move)));
for (const id of ["ahead", "past"]) listenForZoom(byId(id), shownTimes, zoomTo);
matchMedia("(prefers-color-scheme: dark)").onchange = () => history && draw();
addEventListener("resize", () => history && draw());
