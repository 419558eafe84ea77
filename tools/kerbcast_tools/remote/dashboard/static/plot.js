// One time chart, drawn by uPlot: readings, and lines that each have a band.

import { amount, clockIn, stampIn } from "./common.js";

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const size = (parent) => ({ width: parent.clientWidth, height: innerWidth < 760 ? 220 : 260 });

function timeLabels(zone) {
  const clock = clockIn(zone, { hour: "2-digit", minute: "2-digit" });
  const date = clockIn(zone, { weekday: "short", day: "numeric", month: "short" });
  return (_, ticks, __, ___, step) =>
    ticks.map((tick, i) => (step >= 86400 ? date(tick) : clock(tick) + (i && date(tick) === date(ticks[i - 1]) ? "" : `\n${date(tick)}`)));
}

function shade(plot, spells) {
  const { left, top, width, height } = plot.bbox;
  plot.ctx.save();
  for (const spell of spells) {
    const [from, to] = [spell.from, spell.to].map((time) => Math.min(Math.max(plot.valToPos(time, "x", true), left), left + width));
    plot.ctx.fillStyle = `${colour(spell.state === "incident" ? "warn" : "bad")}30`;
    plot.ctx.fillRect(from, top, to - from, height);
  }
  plot.ctx.restore();
}

// The limit across the chart and the present down it, each with its name.
function drawRules({ ctx, bbox: { left, top, width, height }, valToPos }, { now, nowLabel, limit }) {
  const [x, pixel] = [valToPos(now, "x", true), devicePixelRatio];
  const rule = (tone, dash, from, to, text, at) => {
    ctx.strokeStyle = ctx.fillStyle = colour(tone);
    ctx.setLineDash(dash.map((length) => length * pixel));
    ctx.stroke(new Path2D(`M${from}L${to}`));
    ctx.fillText(text, at[0] + 5 * pixel, at[1] - 4 * pixel);
  };
  ctx.save();
  Object.assign(ctx, { lineWidth: pixel, font: `${12 * pixel}px system-ui`, textAlign: "left", textBaseline: "bottom" });
  if (x >= left && x <= left + width) rule("quiet", [], [x, top], [x, top + height], nowLabel, [x, top + height]);
  if (limit != null) {
    const y = valToPos(limit, "y", true);
    rule("warn", [3, 3], [left, y], [left + width, y], `limit ${amount(limit)}`, [left, y]);
  }
  ctx.restore();
}

function bandedLine({ label, tone, dash, spanGaps }, first) {
  const value = (plot, reading, _, index) =>
    reading == null ? "–" : `${amount(reading)} (${amount(plot.data[first + 1][index])} to ${amount(plot.data[first + 2][index])})`;
  const bound = { class: "bound", width: 0, spanGaps, points: { show: false } };
  return [{ label, stroke: colour(tone), width: 2, dash, spanGaps, value, points: { show: false } }, bound, { ...bound }];
}

// The data are the times; then each of `lines` as its value, lower and upper bound; and last the usual day and the readings.
export function makePlot(parent, { zone, unit, lines, spells, rules, onZoom }) {
  const stamp = stampIn(zone);
  const axis = { stroke: colour("quiet"), grid: { stroke: colour("rule"), width: 1 }, ticks: { show: false } };
  const readings = { label: "Reading", stroke: colour("text"), width: 1.25, value: (_, value) => amount(value), points: { size: 4 } };
  const options = {
    ...size(parent),
    tzDate: (time) => uPlot.tzDate(new Date(1000 * time), zone),
    series: [
      { label: "Time", value: (_, time) => (time == null ? "–" : stamp(time)) },
      ...lines.flatMap((line, i) => bandedLine(line, 1 + 3 * i)),
      { label: "Usual", stroke: colour("good"), width: 1.5, dash: [2, 3], value: (_, value) => amount(value), points: { show: false } },
      readings,
    ],
    bands: lines.map((line, i) => ({ series: [3 + 3 * i, 2 + 3 * i], fill: `${colour(line.tone)}38` })),
    scales: { y: { range: (_, low, high) => [0, 1.05 * Math.max(high || 1, rules().limit ?? 0)] } },
    axes: [{ ...axis, space: 80, values: timeLabels(zone) }, { ...axis, label: unit, labelSize: 16, size: 46 }],
    cursor: { drag: { setScale: false }, points: { show: false }, bind: { dblclick: () => () => onZoom(null) } },
    hooks: {
      drawClear: [(plot) => shade(plot, spells())],
      draw: [(plot) => drawRules(plot, rules())],
      setSelect: [
        (plot) => {
          const { left, width } = plot.select;
          if (width > 4) onZoom([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")]);
          plot.setSelect({ left: 0, width: 0 }, false);
        },
      ],
    },
  };
  const plot = new uPlot(options, null, parent);
  const watcher = new ResizeObserver(() => plot.width !== parent.clientWidth && plot.setSize(size(parent)));
  watcher.observe(parent);
  plot.hooks.destroy = [() => watcher.disconnect()];
  return plot;
}
