// The map: stations over the roads, in a plain projection that is fitted to the stations shown.

import { byId, drawn, fill, seriesAddress } from "./common.js";
import { routeAddress } from "./routes.js";
import { shape } from "./signs.js";

const METRES_A_DEGREE = 111_320;
const LEAST_SPAN = 0.01; // degrees
const MARGIN = 36; // pixels
const APART = 19; // pixels between marks, which would otherwise hide one another
const MOST_SPREAD = 300; // marks; any more are drawn small, where they are
const MOST_LABELS = 8;
const [LETTER, LINE, LONGEST_LABEL] = [6.6, 16, 28];
let roads = [];
let layout = { key: "" };

export async function loadRoads() {
  roads = await fetch("api/roads").then((response) => response.json()).catch(() => []);
  layout = { key: "" };
}

function fitted(positions, width, height) {
  const [[west, east], [south, north]] = [0, 1].map((axis) => positions.reduce(([low, high], at) => [Math.min(low, at[axis]), Math.max(high, at[axis])], [Infinity, -Infinity]));
  const squeeze = Math.cos((Math.PI * (south + north)) / 360);
  const scale = Math.min((width - 2 * MARGIN) / Math.max((east - west) * squeeze, LEAST_SPAN), (height - 2 * MARGIN) / Math.max(north - south, LEAST_SPAN));
  const project = ([x, y]) => [width / 2 + (x - (west + east) / 2) * squeeze * scale, height / 2 - (y - (south + north) / 2) * scale];
  return { project, metresAPixel: METRES_A_DEGREE / scale };
}

// Nudges points apart, as for the two directions of one road.
function spread(points) {
  for (let round = 0; round < 30; round++)
    points.forEach((a, i) =>
      points.slice(0, i).forEach((b) => {
        const [dx, dy] = [a[0] - b[0] || Math.cos(i) / 100, a[1] - b[1] || Math.sin(i) / 100];
        const push = Math.max(APART / Math.hypot(dx, dy) - 1, 0) / 2;
        [a[0], a[1], b[0], b[1]] = [a[0] + dx * push, a[1] + dy * push, b[0] - dx * push, b[1] - dy * push];
      }),
    );
}

function scaleBar(metresAPixel, height) {
  const power = 10 ** Math.floor(Math.log10(120 * metresAPixel));
  const metres = power * [5, 2, 1].find((step) => step * power <= 120 * metresAPixel);
  return [
    drawn("path", { d: `M8 ${height - 12}v5h${(metres / metresAPixel).toFixed(1)}v-5` }),
    drawn("text", { x: 12, y: height - 12 }, `${metres < 1000 ? `${metres} m` : `${metres / 1000} km`} · north is up`),
  ];
}

// Worked out again only when the stations or the size change, so that marks stay where they are.
function layOut(marks, width, height) {
  const ordered = [...marks].sort((a, b) => (a.station < b.station ? -1 : 1));
  const key = JSON.stringify([width, height, ordered.map(({ station }) => station)]);
  if (key === layout.key) return;
  const { project, metresAPixel } = fitted(ordered.map(({ at }) => at), width, height);
  const points = ordered.map(({ at }) => project(at));
  if (points.length <= MOST_SPREAD) spread(points);
  layout = { key, project, places: new Map(ordered.map(({ station }, i) => [station, points[i].map(Math.round)])) };
  byId("roads").setAttribute("d", roads.filter((line) => line.length).map((line) => `M${line.map((at) => project(at).map((v) => v.toFixed(1))).join("L")}`).join(""));
  fill("scale", scaleBar(metresAPixel, height));
}

// Names for the first marks, each on a side where it covers no mark and no other name.
function labelsFor(marks, width) {
  const taken = [...layout.places.values()].map(([x, y]) => [x - 8, y - 8, x + 8, y + 8]);
  const isFree = (box) => box[0] > 0 && box[2] < width && taken.every((other) => box[2] < other[0] || box[0] > other[2] || box[3] < other[1] || box[1] > other[3]);
  return marks.slice(0, MOST_LABELS).flatMap(({ station, name }) => {
    const text = name.length > LONGEST_LABEL ? `${name.slice(0, LONGEST_LABEL - 1)}…` : name;
    const [[x, y], length] = [layout.places.get(station), LETTER * text.length];
    const corners = [[x + 13, y - 8], [x - 13 - length, y - 8], [x - length / 2, y - 27], [x - length / 2, y + 11], [x + 9, y - 24], [x - 9 - length, y + 9], [x + 9, y + 9], [x - 9 - length, y - 24], [x - 13 - length, y - 14], [x + 13, y - 14]];
    const box = corners.map(([left, top]) => [left, top, left + length, top + LINE]).find(isFree);
    if (!box) return [];
    taken.push(box);
    return [drawn("text", { x: box[0], y: box[1] + 12, textLength: length, lengthAdjust: "spacingAndGlyphs" }, text)];
  });
}

// `marks` come worst first, and each has the `condition` to show and its `meaning` in words.
// `sections` are the parts of routes, each with its `line` and its `condition`.
export function drawMap(marks, sections) {
  const { clientWidth: width, clientHeight: height } = byId("map");
  if (marks.length) layOut(marks, width, height);
  fill("route-lines", (marks.length ? sections : []).map(({ route, line, condition }) =>
    drawn("a", { href: routeAddress(route), tabindex: -1 },
      drawn("title", {}, route),
      drawn("path", { class: condition, d: `M${line.map((at) => layout.project(at).map((v) => v.toFixed(1))).join("L")}` }),
    ),
  ));
  const size = marks.length > MOST_SPREAD ? 0.6 : 1;
  fill("marks", [...marks].reverse().map((mark) =>
    drawn("a", { href: seriesAddress(mark), "data-station": mark.station, "aria-label": `${mark.name}: ${mark.meaning}` },
      drawn("title", {}, `${mark.name}: ${mark.meaning}`),
      shape(mark.condition, { transform: `translate(${layout.places.get(mark.station)}) scale(${size})` }),
    ),
  ));
  const named = marks.length <= MOST_LABELS ? marks : marks.filter(({ condition }) => ["now", "expected", "unusual"].includes(condition));
  fill("labels", marks.length ? labelsFor(named, width) : []);
}
