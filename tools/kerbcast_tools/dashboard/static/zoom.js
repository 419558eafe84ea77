// Zooming and moving along a chart's time by keyboard, by button and by touch. A range is a first and a last time.

const SHORTEST_S = 1800;
export const MOVES = {
  in: { sign: "+", label: "Zoom in", keys: ["+", "="], scale: 0.5, shift: 0 },
  out: { sign: "−", label: "Zoom out", keys: ["-", "_"], scale: 2, shift: 0 },
  earlier: { sign: "←", label: "Earlier", keys: ["ArrowLeft"], scale: 1, shift: -0.25 },
  later: { sign: "→", label: "Later", keys: ["ArrowRight"], scale: 1, shift: 0.25 },
};
const BACK_KEYS = ["0", "Escape"];
const LEAST_SWIPE = 8; // pixels; anything less is a tap

export function moved([from, to], move) {
  const { scale, shift } = MOVES[move];
  const middle = (from + to) / 2 + shift * (to - from);
  return [middle - (scale * (to - from)) / 2, middle + (scale * (to - from)) / 2];
}

// The nearest range that lies within the times that there are, and is not too short to show anything.
export function withinData([from, to], times) {
  const length = Math.min(Math.max(to - from, SHORTEST_S), times.at(-1) - times[0]);
  const start = Math.min(Math.max((from + to - length) / 2, times[0]), times.at(-1) - length);
  return [Math.round(start), Math.round(start + length)];
}

// Two fingers zoom, and one moves the chart sideways. The times that the fingers came down on stay under them.
function listenForTouch(chart, shown, zoomTo) {
  const fingers = new Map();
  let start;
  const begin = () => (start = { range: shown(), places: [...fingers.values()] });
  const lift = ({ pointerId }) => fingers.delete(pointerId) && begin();
  chart.addEventListener("touchstart", (event) => event.stopPropagation(), true); // or the library would stop the page scrolling
  chart.addEventListener("pointerdown", ({ pointerType, pointerId, clientX }) => {
    if (pointerType !== "touch") return;
    chart.setPointerCapture(pointerId);
    fingers.set(pointerId, clientX);
    begin();
  });
  chart.addEventListener("pointermove", ({ pointerId, clientX }) => {
    if (!fingers.has(pointerId)) return;
    const [places, { left, width }] = [[...fingers.set(pointerId, clientX).values()], chart.getBoundingClientRect()];
    if (places.length === 1 && Math.abs(places[0] - start.places[0]) < LEAST_SWIPE) return;
    const [[from, to], spread] = [start.range, (each) => Math.max(...each) - Math.min(...each) + LEAST_SWIPE];
    const share = (each) => ((Math.min(...each) + Math.max(...each)) / 2 - left) / width;
    const length = ((to - from) * spread(start.places)) / spread(places);
    const first = from + share(start.places) * (to - from) - share(places) * length;
    zoomTo([first, first + length], true);
  });
  for (const event of ["pointerup", "pointercancel"]) chart.addEventListener(event, lift);
}

// `shown` gives the chart's range. `zoomTo` takes a new one, or null to go back, and whether more are about to follow.
export function listenForZoom(chart, shown, zoomTo) {
  listenForTouch(chart, shown, zoomTo);
  chart.addEventListener("keydown", (event) => {
    const move = Object.keys(MOVES).find((each) => MOVES[each].keys.includes(event.key));
    if (event.ctrlKey || event.metaKey || event.altKey || (event.shiftKey && event.key.startsWith("Arrow")) || !(move || BACK_KEYS.includes(event.key))) return;
    event.preventDefault();
    zoomTo(move ? moved(shown(), move) : null, event.repeat);
  });
}
