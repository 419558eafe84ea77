// The map: stations over the roads, in a plain projection that is fitted to the stations shown.

import { byId, drawn, fill, seriesAddress } from "./common.js";
import { routeAddress } from "./routes.js";
import { shape } from "./signs.js";

const METRES_A_DEGREE = 111_320;
const LEAST_SPAN = 0.01; // degrees
const MARGIN = 36; // pixels
const APART = 19; // pixels between marks, which would otherwise hide one another
const MOST_SPREAD = 300; // marks; any more are drawn small, where they are
const STALK = 24; // pixels from an incident's place up to its mark, which would otherwise hide the stations there
const MOST_LABELS = 8;
const WORTH_A_NAME = ["now", "expected", "easing", "unusual"];
const [LINE, LONGEST_LABEL, SCALE_ROOM] = [18, 24, 24];
const LABEL_DISTANCES = [20, 34, 52, 76, 110, 150]; // pixels from a mark
const DIRECTIONS = Array.from({ length: 16 }, (_, i) => [Math.cos((i * Math.PI) / 8), Math.sin((i * Math.PI) / 8)]);
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: "600 12px system-ui, sans-serif" });
const widthOf = (text) => Math.ceil(ruler.measureText(text).width) + 6;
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
  layout = { key, project, labelled: new Map(), places: new Map(ordered.map(({ station }, i) => [station, points[i].map(Math.round)])) };
  byId("roads").setAttribute("d", roads.filter((line) => line.length).map((line) => `M${line.map((at) => project(at).map((v) => v.toFixed(1))).join("L")}`).join(""));
  fill("scale", scaleBar(metresAPixel, height));
}

// How far a point is from a box, which is its left, top, right and bottom; and the nearest point of that box.
const nearestIn = ([left, top, right, bottom], [x, y]) => [Math.min(Math.max(x, left), right), Math.min(Math.max(y, top), bottom)];
const distanceTo = (box, point) => Math.hypot(...nearestIn(box, point).map((each, axis) => each - point[axis]));
const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
const along = (from, to) => [0.2, 0.35, 0.5, 0.65, 0.8, 0.95].map((share) => from.map((each, axis) => each + share * (to[axis] - each)));

// Each of the first marks gets its name in the best place near it, and a line from there to the mark. A name never
// covers another. It keeps clear of marks and lines too where it can, and stays where it was for as long as that holds.
function labelsFor(marks, otherMarks, width, height) {
  const [points, labels] = [[...layout.places.values(), ...otherMarks], []];
  for (const { station, name } of marks.slice(0, MOST_LABELS)) {
    const text = name.length > LONGEST_LABEL ? `${name.slice(0, LONGEST_LABEL - 1)}…` : name;
    const [mark, length] = [layout.places.get(station), widthOf(text)];
    const others = points.filter((point) => point !== mark && Math.hypot(point[0] - mark[0], point[1] - mark[1]) < LABEL_DISTANCES.at(-1) + length);
    const boxes = LABEL_DISTANCES.flatMap((distance) => DIRECTIONS.map(([dx, dy]) => {
      const left = Math.round(Math.min(Math.max(mark[0] + distance * dx + (length * (Math.sign(Math.round(2 * dx)) - 1)) / 2, 2), width - length - 2));
      const top = Math.round(mark[1] + distance * dy + (LINE * (dy - 1)) / 2);
      return [left, top, left + length, top + LINE];
    }));
    const cost = (box) => {
      const line = along(mark, nearestIn(box, mark));
      const covered = others.filter((point) => distanceTo(box, point) < 12).length + (distanceTo(box, mark) < 12);
      const crossedMarks = others.filter((point) => line.some((step) => distanceTo([...step, ...step], point) < 9)).length;
      const crossedLabels = labels.filter((other) => line.some((step) => !distanceTo(other.box, step)) || other.line.some((step) => !distanceTo(box, step))).length;
      return 1000 * covered + 300 * crossedLabels + 100 * crossedMarks + distanceTo(box, mark) - 40 * (layout.labelled.get(station) === `${box}`);
    };
    const free = boxes.filter((box) => box[1] > 0 && box[3] < height - SCALE_ROOM && !labels.some((other) => overlap(box, other.box)));
    const [, box] = free.map((each) => [cost(each), each]).sort((a, b) => a[0] - b[0])[0] ?? [];
    if (box) labels.push({ station, text, box, mark, line: along(mark, nearestIn(box, mark)) });
  }
  layout.labelled = new Map(labels.map(({ station, box }) => [station, `${box}`]));
  return labels;
}

// Rings one station's mark; with no station, none.
export function ring(station) {
  const [x, y] = layout.places?.get(station) ?? [-99, -99];
  byId("ring").setAttribute("transform", `translate(${x} ${y})`);
}

// `marks` come worst first, and each has the `condition` to show and its `meaning` in words.
// `sections` are the parts of routes, each with its `line` and its `condition`. An incident is marked beside its place.
export function drawMap(marks, sections, incidents) {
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
    drawn("a", { href: seriesAddress(mark), tabindex: -1, "data-station": mark.station, "data-key": mark.station, "aria-label": `${mark.name}: ${mark.meaning}` },
      drawn("title", {}, `${mark.name}: ${mark.meaning}`),
      shape(mark.condition, { transform: `translate(${layout.places.get(mark.station)}) scale(${size})` }),
    ),
  ));
  fill("incident-marks", (marks.length ? incidents : []).map(({ id, at, page, headline, state }) => {
    const [x, y] = layout.project(at).map(Math.round);
    return drawn("a", { href: page, class: state, "data-key": id, "aria-label": headline, transform: `translate(${x} ${y})` },
      drawn("title", {}, headline),
      drawn("path", { class: "stalk", d: `M0 0V${-STALK}` }),
      shape("incident", { transform: `translate(0 ${-STALK}) scale(1.25)` }),
    );
  }));
  const named = marks.length <= MOST_LABELS ? marks : marks.filter(({ condition }) => WORTH_A_NAME.includes(condition));
  const labels = marks.length ? labelsFor(named, incidents.map(({ at }) => layout.project(at)).map(([x, y]) => [x, y - STALK]), width, height) : [];
  fill("labels", labels.map(({ station, text, box }) => drawn("text", { "data-station": station, x: box[0] + 3, y: box[1] + 13 }, text)));
  fill("leaders", labels.map(({ station, box, mark }) => drawn("path", { "data-station": station, d: `M${mark}L${nearestIn(box, mark)}` })));
}
