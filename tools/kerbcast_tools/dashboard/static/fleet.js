// The equipment: every box and series, worst first.

import { amount, byId, duration, element, fill, follow, knownZone, numberCell, onChoice, percent, problemLines, remembered, seriesAddress, showChoices, spaced, stampIn } from "./common.js";

const PAGE = 100;
const [query, remember] = remembered({ search: "", kind: "", limit: PAGE, healthy: 0 });

function boxRow(box) {
  return element("tr", { "data-key": box.box },
    element("td", {}, box.box),
    element("td", {}, ...problemLines(box.problems)),
    numberCell("Series", amount(box.series)),
    numberCell("Outbox", amount(box.depth)),
    numberCell("Version", box.version || "–"),
  );
}

function seriesRow({ station, name, variable, box, unit, timezone, forecast, problems, error_ratio, coverage }) {
  const link = element("a", { href: seriesAddress({ station, variable }) }, name);
  const [horizon, value, lower, upper] = forecast.points?.[0] ?? [];
  const isStale = problems.some(([kind]) => kind === "offline" || kind === "stale");
  const when = () => (isStale ? `for ${stampIn(knownZone(timezone))(forecast.origin + horizon)}` : `in ${duration(horizon)}`);
  const band = horizon ? `${amount(lower)} to ${amount(upper)}, ${when()}` : "";
  return element("tr", { class: isStale ? "dated" : "", "data-key": `${station}/${variable}` },
    element("td", {}, link, element("small", {}, [name !== station && station, spaced(variable), box].filter(Boolean).join(" · "))),
    element("td", {}, ...problemLines(problems)),
    numberCell("Reading", amount(forecast.observed), element("small", {}, unit)),
    numberCell("Next forecast", amount(value), element("small", {}, band)),
    numberCell("Error / naive", error_ratio?.toFixed(2) ?? "–"),
    numberCell("In band", percent(coverage)),
  );
}

// Such as "fault: 1 box, 3 series".
function kindLabel(kind, view) {
  const [boxes, series] = [view.boxes.kinds[kind], view.series.kinds[kind]];
  return `${kind}: ${[boxes && `${boxes} ${boxes > 1 ? "boxes" : "box"}`, series && `${series} series`].filter(Boolean).join(", ") || "none"}`;
}

function show(view) {
  const empty = !view.boxes.total && !view.series.total;
  byId("empty").hidden = !empty;
  byId("fleet").hidden = empty;
  const kinds = Object.entries(view.kinds).filter(([kind, count]) => count || kind === query.kind);
  showChoices("kinds", [["", "all"], ["any", "any problem"], ...kinds.map(([kind]) => [kind, kindLabel(kind, view)])], query.kind);
  for (const [name, row] of [["boxes", boxRow], ["series", seriesRow]]) {
    const { rows, total } = view[name];
    const none = element("tr", {}, element("td", { colspan: 6, class: "quiet" }, "None to show."));
    fill(name, rows.length ? rows.map(row) : [none]);
    byId(`${name}-count`).textContent = rows.length < total ? `${amount(rows.length)} of ${amount(total)}` : amount(total);
  }
  const unlisted = view.boxes.rows.length < query.limit ? view.boxes.matching - view.boxes.rows.length : 0;
  byId("healthy").hidden = !unlisted && !query.healthy;
  byId("healthy").textContent = query.healthy ? "Hide healthy boxes" : `Show ${amount(unlisted)} more healthy ${unlisted > 1 ? "boxes" : "box"}`;
  byId("more").hidden = Math.max(view.boxes.matching - unlisted, view.series.matching) <= query.limit;
}

const update = follow(() => `api/fleet?${new URLSearchParams(query)}`, show);

function change(settings) {
  remember(settings);
  update();
}

byId("search").value = query.search;
byId("search").oninput = ({ target }) => change({ search: target.value });
byId("more").onclick = () => change({ limit: query.limit + 5 * PAGE });
byId("healthy").onclick = () => change({ healthy: query.healthy ? 0 : 1 });
onChoice("kinds", (kind) => change({ kind }));
