// One series: its readings, its forecasts, and how past forecasts fared.

import { amount, byId, duration, element, fill, follow, numberCell, onChoice, percent, problemLines, showChoices } from "./common.js";
import { clockIn, makePlot, stampIn } from "./plot.js";

const SPANS = [["6", "6 hours"], ["24", "day"], ["168", "week"], ["Infinity", "all"]];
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
let [seq, horizon, hours] = ["", "", "24"];

function knownZone(timeZone) {
  try {
    clockIn(timeZone, {});
    return timeZone;
  } catch {
    return "UTC";
  }
}

function remakePlots() {
  const unit = series.unit || name.variable.replace("_", " ");
  const common = { zone, unit, spells: () => history.spells, onZoom: (range) => ((zoom = range), draw()) };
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
  const { times, readings, day, fan, past } = history;
  const now = series.forecast.origin;
  const reach = Math.max(1800 * hours, series.forecast.points.at(-1)[0]);
  const [min, max] = zoom ?? [Math.max(times[0], now - 3600 * hours), Math.min(times.at(-1), now + reach)];
  [[...day, ...fan], past].forEach((columns, i) =>
    plots[i].batch(() => {
      plots[i].setData([times, ...columns, ...readings], false);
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
  byId("about").textContent = [series.box && `box ${series.box}`, newest, `times in ${zone}`].filter(Boolean).join(" · ");
  fill("problems", problemLines(series.problems));
  if (view.history) [history, seq] = [view.history, series.seq];
  if (view.history || (history && !style.includes(`"${zone}"`))) {
    byId("history").hidden = false;
    draw();
    showTables();
  }
}

byId("name").textContent = `${name.station} · ${name.variable.replace("_", " ")}`;
document.title = `${byId("name").textContent} · Kerbcast`;
for (const table of ["readings", "forecasts"]) byId(table).href = `${table}.csv?${new URLSearchParams(name)}`;

const update = follow(() => `api/series?${new URLSearchParams({ ...name, seq, horizon })}`, show);
onChoice("spans", (value) => (([hours, zoom] = [value, null]), draw()));
onChoice("horizons", (value) => (([horizon, seq] = [value, ""]), update()));
dark.onchange = () => history && draw();
