// One series: its readings, its forecasts, and how past forecasts fared.

import { amount, byId, duration, element, fill, follow, knownZone, numberCell, onChoice, percent, problemLines, showChoices, spaced, stampIn } from "./common.js";
import { makePlot } from "./plot.js";
import { icon } from "./signs.js";

const SPANS = [["6", "hours"], ["24", "day"], ["168", "week"], ["Infinity", "all"]];
const STATES = {
  ok: "back to normal",
  silent: "the detector fell silent",
  stuck: "the detector stuck at one value",
  zeros: "the detector began to read only zeros",
  out_of_range: "the detector read out of range",
  incident: "incident: readings far from their forecast",
};
const given = new URLSearchParams(location.search);
const name = { station: given.get("station") ?? "", variable: given.get("variable") ?? "" };
const dark = matchMedia("(prefers-color-scheme: dark)");
let [series, history, zone, plots, style, zoom] = [null, null, "UTC", [], "", null];
let [seq, horizon, hours, isStale] = ["", "", "6", false];

function remakePlots() {
  const unit = series.unit || spaced(name.variable);
  const rules = () => ({ now: series.forecast.origin, nowLabel: isStale ? "last forecast" : "now", limit: series.forecast.warning?.limit });
  const common = { zone, unit, rules, spells: () => history.spells, onZoom: (range) => ((zoom = range), draw()) };
  const forecast = { label: `Forecast, ${percent(series.forecast.level)} band`, tone: "forecast" };
  const day = { label: history.day_level ? `Day curve, ${percent(history.day_level)} band` : "Day curve, none yet", tone: "day", dash: [6, 4] };
  const wanted = JSON.stringify([zone, unit, forecast, day, dark.matches]);
  if (wanted === style) return;
  style = wanted;
  plots.forEach((plot) => plot.destroy());
  plots = [
    makePlot(byId("ahead"), { ...common, lines: [day, { ...forecast, spanGaps: true }] }),
    makePlot(byId("past"), { ...common, lines: [forecast] }),
  ];
}

function draw() {
  remakePlots();
  const { times, readings, usual, day, fan, past } = history;
  const now = series.forecast.origin;
  const reach = Math.min(times.at(-1) - now, Math.max(1800 * hours, series.forecast.points.at(-1)[0]));
  // At the shortest span the future has a third of the width at least, even late in the day, when little is forecast.
  const back = Math.min(3600 * hours, hours === SPANS[0][0] ? 2 * reach : Infinity);
  const [min, max] = zoom ?? [Math.max(times[0], now - back), now + reach];
  [[...day, ...fan], past].forEach((columns, i) =>
    plots[i].batch(() => {
      plots[i].setData([times, ...columns, ...usual, ...readings], false);
      plots[i].setScale("x", { min, max });
    }),
  );
  showChoices("spans", SPANS, zoom ? "" : hours);
  showChoices("horizons", history.horizons.map((each) => [each, duration(each)]), history.horizon_s);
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

function show(view) {
  series = view.series;
  if (!series) {
    byId("about").textContent = "Nothing has been heard of this series.";
    return;
  }
  zone = knownZone(view.timezone);
  const newest = series.forecast.origin == null ? "no forecast yet" : `newest interval ${stampIn(zone)(series.forecast.origin)}`;
  byId("about").textContent = [series.name !== name.station && name.station, series.box && `box ${series.box}`, newest, `times in ${zone}`].filter(Boolean).join(" · ");
  fill("problems", series.problems.length ? problemLines(series.problems) : []);
  showName(series.name);
  const wasStale = isStale;
  isStale = view.traffic.condition === "stale";
  const dated = isStale && series.forecast.origin != null ? ` The last was made at ${stampIn(zone)(series.forecast.origin)}.` : "";
  fill("sentence", [icon(view.traffic.condition), element("span", {}, view.traffic.sentence + dated)]);
  byId("history").classList.toggle("dated", isStale);
  if (view.history) [history, seq] = [view.history, series.seq];
  if (view.history || (history && (isStale !== wasStale || !style.includes(`"${zone}"`)))) {
    byId("history").hidden = false;
    draw();
    showTables();
  }
}

function showName(called) {
  const text = `${called} · ${spaced(name.variable)}`;
  if (byId("name").textContent !== text) [byId("name").textContent, document.title] = [text, `${text} · Kerbcast`];
}

showName(name.station);
for (const table of ["readings", "forecasts"]) byId(table).href = `${table}.csv?${new URLSearchParams(name)}`;

const update = follow(() => `api/series?${new URLSearchParams({ ...name, seq, horizon })}`, show);
onChoice("spans", (value) => (([hours, zoom] = [value, null]), draw()));
onChoice("horizons", (value) => (([horizon, seq] = [value, ""]), update()));
dark.onchange = () => history && draw();
