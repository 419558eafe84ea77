// A route's picture: the road down the side, time along the bottom, and each cell coloured by its speed.

import { byId, clockIn, drawn, element, fill } from "./common.js";

const BANDS = 6; // of speed, each with a class in routes.css, from the slowest
const [TOP, BOTTOM, RIGHT] = [22, 24, 40]; // margins, in pixels
const [LETTER, LINE, TICK_ROOM] = [6.4, 13, 52];
const STEPS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }; // in sections and in intervals
let cursor = null; // the section and the time that are being read
const TICKS_S = [900, 1800, 3600, 7200, 10800, 21600];

// The width of a band: a round speed, such that free flow falls in the fastest band.
const bandWidth = (free) => [2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50].findLast((width) => (BANDS - 1) * width <= 0.9 * free) ?? 1;

function showKey(width, unit) {
  const swatch = (band, text) => element("span", {}, element("i", { class: `band-${band}` }), text);
  const range = (band) => (!band ? `under ${width}` : band === BANDS - 1 ? `${band * width} ${unit} and over` : `${band * width}–${(band + 1) * width}`);
  fill("speeds-key", [...Array.from({ length: BANDS }, (_, band) => swatch(band, range(band))), swatch("estimate", "estimated"), swatch("none", "no vehicles, or not known")]);
}

// Each name that has room beside its section. The first and the last distances are always given.
function sideLabels({ names, edges, distance_unit }, y, left, right) {
  const most = Math.floor((left - 8) / LETTER);
  let [freeFrom, distanceFreeFrom] = [-Infinity, -Infinity];
  const stations = names.flatMap((name, i) => {
    const middle = (y(edges[i]) + y(edges[i + 1])) / 2;
    if (middle < freeFrom) return [];
    freeFrom = middle + LINE;
    return [drawn("text", { x: left - 6, y: middle + 4, "text-anchor": "end" }, name.length > most ? `${name.slice(0, most - 1)}…` : name)];
  });
  const distances = edges.flatMap((edge, i) => {
    const isLast = i === edges.length - 1;
    if (!isLast && (y(edge) < distanceFreeFrom || y(edge) > y(edges.at(-1)) - 2 * LINE)) return [];
    distanceFreeFrom = y(edge) + 2 * LINE;
    return [drawn("text", { x: right + 5, y: y(edge) + 4 }, edge.toFixed(1))];
  });
  return [...stations, ...distances, drawn("text", { x: right + 5, y: TOP - 10 }, distance_unit)];
}

// A line along the incident's place, for as long as it lasted.
function spanOf([since, until, at], x, y, right) {
  const [from, to, level] = [Math.round(x(since)), Math.round(Math.min(x(until), right)), Math.round(y(at))];
  return drawn("g", { class: "present" },
    drawn("path", { d: `M${from} ${level - 6}v12m0-6H${to}m0-6v12` }),
    drawn("text", { x: (from + to) / 2, y: TOP - 7, "text-anchor": "middle" }, "a line marks the incident"),
  );
}

// A live picture has an `origin`, after which it is forecast. An incident's has its start, its end and its place.
export function drawSpeeds(picture, zone, nowLabel) {
  const { times, origin = Infinity, incident, speeds, names, edges, free, unit } = picture;
  const { clientWidth: width, clientHeight: height } = byId("picture");
  byId("picture").setAttribute("viewBox", `0 0 ${width} ${height}`); // so that it shrinks to fit a sheet of paper
  const left = Math.min(12 + LETTER * Math.max(...names.map((name) => name.length)), width / 4.5);
  const [step, right, band] = [picture.step ?? times[1] - times[0], width - RIGHT, bandWidth(free)];
  const [start, end] = [times[0], times.at(-1) + step];
  const x = (time) => left + ((right - left) * (time - start)) / (end - start);
  const y = (distance) => TOP + ((height - TOP - BOTTOM) * distance) / edges.at(-1);

  const outline = (section, column) => {
    const [x0, x1, y0, y1] = [x(times[column]), x(times[column] + step), y(edges[section]), y(edges[section + 1])].map(Math.round);
    return `M${x0} ${y0}H${x1}V${y1}H${x0}z`;
  };
  const estimated = new Set(picture.estimated.map(String));
  const paths = {};
  speeds.forEach((row, section) =>
    row.forEach((speed, column) => {
      const name = speed == null ? "none" : Math.min(Math.floor(speed / band), BANDS - 1);
      paths[name] = (paths[name] ?? "") + outline(section, column);
    }),
  );
  const clock = clockIn(zone, { hour: "2-digit", minute: "2-digit" });
  const tick = TICKS_S.find((each) => each % step === 0 && x(start + each) - left >= TICK_ROOM) ?? TICKS_S.at(-1);
  const isRound = (time) => clock(time).split(":").reduce((hours, minutes) => 3600 * hours + 60 * minutes) % tick === 0;
  const now = Math.round(x(origin + step));
  fill("picture", [
    drawn("g", { class: "cells" }, ...Object.entries(paths).map(([name, d]) => drawn("path", { class: `band-${name}`, d }))),
    drawn("pattern", { id: "hatch", width: 7, height: 7, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" }, drawn("rect", { width: 3, height: 7 })),
    drawn("path", { class: "estimates", d: picture.estimated.map((cell) => outline(...cell)).join("") }),
    drawn("path", { id: "cursor" }),
    drawn("g", {}, ...sideLabels(picture, y, left, right)),
    drawn("g", { "text-anchor": "middle" }, ...times.filter(isRound).flatMap((time) => [
      drawn("path", { class: "tick", d: `M${x(time)} ${height - BOTTOM}v5` }),
      drawn("text", { x: x(time), y: height - 6 }, clock(time)),
    ])),
    incident ? spanOf(incident, x, y, right) : drawn("g", { class: "present" },
      drawn("path", { d: `M${now} ${TOP - 6}V${height - BOTTOM}` }),
      drawn("text", { x: now - 5, y: TOP - 7, "text-anchor": "end" }, `measured until ${nowLabel}, ${clock(origin + step)}`),
      ...(right - now > 8 * LETTER ? [drawn("text", { x: now + 5, y: TOP - 7 }, "forecast")] : []),
    ),
  ]);
  showKey(band, unit);

  function read(section, column) {
    const speed = speeds[section]?.[column];
    if (speed === undefined) return;
    cursor = [section, times[column]];
    const kind = times[column] > origin ? "forecast" : estimated.has(`${section},${column}`) ? "estimated" : "measured";
    byId("pointed").textContent = `${names[section]} at ${clock(times[column])}: ${speed == null ? "no vehicles, or not known" : `${speed} ${unit}, ${kind}`}`;
    byId("cursor").setAttribute("d", outline(section, column));
  }
  byId("picture").onpointermove = byId("picture").onpointerdown = ({ clientX, clientY }) => {
    const box = byId("picture").getBoundingClientRect();
    if (clientX - box.left <= right) read(edges.findLastIndex((edge) => y(edge) <= clientY - box.top), times.findLastIndex((time) => x(time) <= clientX - box.left));
  };
  byId("picture").onkeydown = (event) => {
    if (!STEPS[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    const [[down, along], column] = [STEPS[event.key], times.indexOf(cursor?.[1])];
    if (column < 0) read(0, times.findLastIndex((time) => time <= (incident?.[0] ?? origin)));
    else read(cursor[0] + down, column + along);
  };
  if (cursor && times.includes(cursor[1])) byId("cursor").setAttribute("d", outline(cursor[0], times.indexOf(cursor[1])));
}
