// The scorecard: the fleet and each series by month, with those that have got worse first.

import { amount, byId, clockIn, duration, element, fill, follow, percent, remembered, seriesAddress, spaced } from "./common.js";

const PAGE = 50;
const EVERY_MS = 10_000; // scores move slowly
const [query, change] = remembered({ search: "", limit: PAGE });
const monthName = clockIn("UTC", { month: "short", year: "numeric" });
const ratio = (value) => (Number.isFinite(value) ? value.toFixed(2) : "–");
const cell = (attributes, ...children) => element("td", { class: "number", ...attributes }, ...children);

function heading(fleet) {
  const months = fleet.map(({ month }) => element("th", { class: "number", scope: "col" }, monthName(Date.parse(month) / 1000)));
  return [element("tr", {}, element("td", {}), ...months)];
}

function fleetRows(fleet) {
  const rows = [
    ["Error over the last reading's", (each) => ratio(each.against_last)],
    ["Error over the usual reading's", (each) => ratio(each.against_usual)],
    ["Readings in the band", (each) => percent(each.coverage)],
    ["Series scored", (each) => amount(each.series)],
  ];
  return rows.map(([label, text]) => element("tr", {}, element("th", { scope: "row" }, label), ...fleet.map((each) => cell({}, text(each)))));
}

function monthCell(scores, unit) {
  if (!scores) return cell({}, "–");
  const errors = `${amount(scores.mae)} ${unit}; the last reading's ${amount(scores.last_reading_mae)}, the usual one's ${amount(scores.usual_mae)}`;
  const title = `${amount(scores.forecasts)} forecasts ${duration(scores.horizon_s)} ahead. Error ${errors}.`;
  return cell({ title }, ratio(scores.mae / scores.last_reading_mae), element("small", {}, percent(scores.coverage)));
}

function seriesRows(row, fleet) {
  const key = `${row.variable} ${row.station}`;
  const name = element("th", { scope: "row" }, element("a", { href: seriesAddress(row) }, row.name), " ", element("small", {}, spaced(row.variable)));
  const figures = element("tr", { "data-key": key }, name, ...fleet.map(({ month }) => monthCell(row.months.find((each) => each.month === month), row.unit)));
  if (!row.cause) return [figures];
  const words = element("p", { class: `problem ${row.cause}` }, element("b", {}, row.cause), `${row.finding} ${row.advice}`);
  return [figures, element("tr", { "data-key": `why ${key}`, class: "finding" }, element("td", { colspan: fleet.length + 1 }, words))];
}

function summary({ fleet, causes, total }) {
  if (!fleet.length) return "No forecast has been scored yet. Each is scored soon after its reading has come.";
  const counts = { detector: "the detector", bundle: "the bundle", road: "the road" };
  const found = Object.entries(counts).filter(([cause]) => causes[cause]).map(([cause, words]) => `${words} for ${amount(causes[cause])}`);
  const count = Object.values(causes).reduce((sum, each) => sum + each);
  if (!count) return `Of ${amount(total)} series, none is known to have got worse. It takes six weeks of readings to tell.`;
  return `Of ${amount(total)} series, ${amount(count)} ${count > 1 ? "are" : "is"} worth a look. The cause is ${new Intl.ListFormat("en").format(found)}.`;
}

function show(view) {
  byId("summary").textContent = summary(view);
  byId("scored").hidden = !view.fleet.length;
  fill("fleet-months", heading(view.fleet));
  fill("fleet", fleetRows(view.fleet));
  fill("months", heading(view.fleet));
  fill("series", view.rows.flatMap((row) => seriesRows(row, view.fleet)));
  byId("more").hidden = view.rows.length >= view.matching;
}

const update = follow(() => `api/scorecard?${new URLSearchParams(query)}`, show, EVERY_MS);
byId("search").value = query.search;
byId("search").oninput = ({ target }) => (change({ search: target.value, limit: PAGE }, { isOneOfMany: true }), update());
byId("more").onclick = () => (change({ limit: query.limit + PAGE }), update());
