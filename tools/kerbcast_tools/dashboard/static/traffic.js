// The traffic: incidents, the routes, headline figures, the stations worst first, and the map.

import { ago, amount, byId, duration, element, fill, follow, knownZone, onChoice, percent, remembered, seriesAddress, showChoices, spaced, stampIn } from "./common.js";
import { drawMap, loadRoads, ring } from "./map.js";
import { incidentCard, routeCard } from "./routes.js";
import { icon } from "./signs.js";
import { sparkline } from "./sparkline.js";

const PAGE = 50;
const MOST_LEADS = 6;
const MEANINGS_NOW = { now: "congested", expected: "congestion expected", easing: "easing", unusual: "worse than usual", clear: "clear", faulty: "not known: a detector fault, or no reading", stale: "no current forecast" };
const MEANINGS_AHEAD = { ...MEANINGS_NOW, now: "congestion likely", expected: "congestion possible", unknown: "no limit, or no forecast for then" };
const [query, change] = remembered({ search: "", limit: PAGE, ahead: 0 });
let latest = null;

function headlines({ counts, total }) {
  const blind = counts.faulty + counts.stale;
  return [
    ["now", counts.now, "congested now"],
    ["expected", counts.expected, "congested soon"],
    ["unusual", counts.unusual, "worse than usual"],
    ["stale", blind, `of ${amount(total)} not known`],
  ].map(([condition, count, text]) =>
    element("p", { class: `card headline ${count ? condition : "none"}` }, icon(condition), element("b", {}, amount(count)), element("span", {}, text)),
  );
}

function chanceCell({ warning }, isKnown) {
  if (!warning || !isKnown) return ["–"];
  const share = warning.chance < 0.01 ? "<1%" : warning.chance > 0.99 ? ">99%" : percent(warning.chance);
  return [element("b", {}, share), element("small", {}, `${warning.side} ${amount(warning.limit)}`, element("span", { class: "narrow" }, ` in ${duration(warning.within_s)}`))];
}

function usualCell({ departure, is_unusual, forecast }) {
  if (departure == null) return ["–"];
  const rounded = Math.round(100 * departure);
  const text = `${rounded > 0 ? "+" : rounded < 0 ? "−" : ""}${Math.abs(rounded)}%`;
  return [element(is_unusual ? "b" : "span", {}, ...(is_unusual ? [icon("unusual")] : []), text), element("small", {}, `usually ${amount(forecast.usual)}`)];
}

function stationRow(row, defaultZone) {
  const { station, variable, name, condition, forecast } = row;
  const isKnown = !["stale", "faulty"].includes(condition);
  const hasForecast = forecast.origin != null;
  const dated = hasForecast ? `last at ${stampIn(knownZone(row.timezone || defaultZone))(forecast.origin)}` : "none has come yet";
  const others = row.others.flatMap((other) => [" · ", element("a", { href: seriesAddress({ station, variable: other }) }, spaced(other))]);
  return element("tr", { class: condition === "stale" && row.goes_on ? `${condition} last-jam` : condition, "data-station": station, "data-key": station },
    element("td", { class: "who" }, element("a", { class: "name", href: seriesAddress(row) }, name), element("small", {}, name === station ? "" : `${station} · `, spaced(variable), ...others)),
    element("td", { class: "how" }, element("b", {}, icon(condition), row.label), element("small", {}, condition === "stale" ? [row.goes_on, dated].filter(Boolean).join("; ") : row.goes_on)),
    element("td", { class: "number reading" }, element("b", {}, amount(isKnown ? forecast.observed : null)), element("small", {}, row.unit_words), ...(row.age_s ? [element("small", { class: "age" }, ago(row.age_s))] : [])),
    element("td", { class: "trend" }, ...(isKnown ? [sparkline(forecast, row.interval_s)] : [])),
    element("td", { class: "number chance" }, ...chanceCell(forecast, isKnown && !row.age_s)),
    element("td", { class: "number usual" }, ...usualCell(row)),
  );
}

function showMap() {
  byId("map-card").hidden = byId("to-map").hidden = !latest.has_map;
  if (!latest.has_map) return;
  const horizons = [...new Set(latest.marks.flatMap(({ ahead }) => Object.keys(ahead).map(Number)))].sort((a, b) => a - b);
  const round = horizons.filter((horizon) => horizon % 900 === 0);
  const leads = (round.length > 1 ? round : horizons).slice(0, MOST_LEADS);
  const lead = leads.includes(query.ahead) ? query.ahead : 0;
  showChoices("leads", [[0, "Now"], ...leads.map((each) => [each, `In ${duration(each)}`])], lead);
  const meanings = lead ? MEANINGS_AHEAD : MEANINGS_NOW;
  const marks = latest.marks.map((mark) => {
    const condition = !lead || ["stale", "faulty"].includes(mark.condition) ? mark.condition : (mark.ahead[lead] ?? "unknown");
    return { ...mark, condition, meaning: meanings[condition] + (mark.age_s && !lead ? ` ${ago(mark.age_s)}` : "") };
  });
  const incidents = latest.incidents.filter(({ at }) => at);
  const shown = Object.entries(meanings).filter(([condition]) => marks.some((mark) => mark.condition === condition));
  if (incidents.length) shown.unshift(["incident", "incident"]);
  fill("key", shown.map(([condition, meaning]) => element("span", {}, icon(condition), meaning)));
  const unplaced = latest.matching - marks.length;
  byId("unplaced").textContent = unplaced ? `${amount(unplaced)} ${unplaced > 1 ? "stations have" : "station has"} no position, and ${unplaced > 1 ? "are" : "is"} not on the map.` : "";
  drawMap(marks, latest.route_lines.map(({ flowing, ...line }) => ({ ...line, condition: flowing[lead] ?? "unknown" })), incidents); // in the room that is left
}

function show(view) {
  latest = view;
  const isEmpty = !view.total && !view.routes.length && !query.search;
  byId("empty").hidden = !isEmpty;
  byId("traffic").hidden = isEmpty;
  const zone = knownZone(view.common_timezone);
  byId("dated").hidden = view.present.is_wall_clock;
  byId("dated").textContent = `Not the present: these readings are of ${stampIn(zone, { year: "numeric" })(view.present.time)}.`;
  const windows = new Set(view.rows.flatMap(({ forecast }) => forecast.warning?.within_s ?? []));
  byId("within").textContent = windows.size === 1 ? `within ${duration(...windows)}`.replaceAll(" ", "\u00a0") : "soon";
  fill("incidents", view.incidents.map((incident) => incidentCard(incident, view.timezone)));
  fill("routes", view.routes.map((route) => routeCard(route, view.timezone)));
  fill("headlines", headlines(view));
  const none = element("tr", {}, element("td", { colspan: 6, class: "quiet" }, "No station has those words."));
  fill("stations", view.rows.length ? view.rows.map((row) => stationRow(row, view.timezone)) : [none]);
  byId("more").hidden = view.matching <= query.limit;
  showMap();
}

// Pointing at a row, or focusing it, rings its mark on the map.
function point({ target }) {
  const station = target.closest("[data-station]")?.dataset.station;
  ring(station);
}

await loadRoads();
const update = follow(() => `api/traffic?${new URLSearchParams(query)}`, show);
byId("search").value = query.search;
byId("search").oninput = ({ target }) => (change({ search: target.value }), update());
byId("more").onclick = () => (change({ limit: query.limit + 5 * PAGE }), update());
for (const event of ["pointermove", "focusin"]) byId("stations").addEventListener(event, point);
onChoice("leads", (value) => (change({ ahead: Number(value) }), showMap()));
addEventListener("resize", () => latest && showMap());
