// A station's last hour and next hour as a small chart: readings, then the forecast with its band, and the limit.

import { drawn } from "./common.js";

const [WIDTH, HEIGHT, HOUR_S, EDGE] = [168, 40, 3600, 3];
const LONGEST_STEP_S = 300; // between the readings that are kept of a shorter interval; a longer step is a gap

export function sparkline({ origin, observed, usual, points, recent = [], warning }, interval) {
  const ahead = points.filter(([horizon], i) => !i || horizon <= HOUR_S);
  const start = observed == null ? [] : [[0, observed, observed, observed]];
  const top = Math.max(...recent.map(([, value]) => value), ...ahead.map((point) => point[3]), usual ?? 0, warning?.limit ?? 0) || 1;
  const x = (seconds) => (WIDTH / 2 + ((WIDTH / 2) * Math.min(seconds, HOUR_S)) / HOUR_S).toFixed(1);
  const y = (value) => (HEIGHT - EDGE - ((HEIGHT - 2 * EDGE) * value) / top).toFixed(1);
  const through = (rows, column) => rows.map((row) => `${x(row[0])},${y(row[column])}`).join(" ");
  const followsOn = (i) => i && recent[i][0] - recent[i - 1][0] <= Math.max(interval, LONGEST_STEP_S);
  const fan = [...start, ...ahead];
  return drawn("svg", { class: "spark", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "The last hour's readings, and the next hour's forecast" },
    drawn("path", { class: "axis", d: `M${x(0)} 0V${HEIGHT}M0 ${y(0)}H${WIDTH}` }),
    drawn("polygon", { class: "band", points: `${through(fan, 3)} ${through([...fan].reverse(), 2)}` }),
    ...(warning ? [drawn("path", { class: "limit", d: `M0 ${y(warning.limit)}H${WIDTH}` })] : []),
    drawn("path", { class: "past", d: recent.map(([time, value], i) => `${followsOn(i) ? "L" : "M"}${x(time - origin)} ${y(value)}h0`).join("") }),
    drawn("polyline", { class: "ahead", points: through(fan, 1) }),
  );
}
