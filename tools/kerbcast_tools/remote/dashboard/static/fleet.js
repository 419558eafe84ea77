// The fleet: every box and series, worst first.

import { amount, byId, duration, element, fill, follow, numberCell, onChoice, percent, problemLines, showChoices } from "./common.js";

const PAGE = 100;
const query = { search: "", kind: "", ...Object.fromEntries(new URLSearchParams(location.search)), limit: PAGE };

function boxRow(box) {
  return element("tr", {},
    element("td", {}, box.box),
    element("td", {}, ...problemLines(box.problems)),
    numberCell("Series", amount(box.series)),
    numberCell("Outbox", amount(box.depth)),
    numberCell("Version", box.version || "–"),
  );
}

function seriesRow({ station, variable, box, unit, forecast, problems, error_ratio, coverage }) {
  const link = element("a", { href: `series?${new URLSearchParams({ station, variable })}` }, station);
  const [horizon, value, lower, upper] = forecast.points?.[0] ?? [];
  const band = horizon ? `${amount(lower)} to ${amount(upper)}, in ${duration(horizon)}` : "";
  return element("tr", {},
    element("td", {}, link, element("small", {}, variable.replace("_", " ") + (box ? ` · ${box}` : ""))),
    element("td", {}, ...problemLines(problems)),
    numberCell("Reading", amount(forecast.observed), element("small", {}, unit)),
    numberCell("Next forecast", amount(value), element("small", {}, band)),
    numberCell("Error / naive", error_ratio?.toFixed(2) ?? "–"),
    numberCell("In band", percent(coverage)),
  );
}

function show(view) {
  const empty = !view.boxes.total && !view.series.total;
  byId("empty").hidden = !empty;
  byId("fleet").hidden = empty;
  const kinds = Object.entries(view.kinds).filter(([kind, count]) => count || kind === query.kind);
  showChoices("kinds", [["", "all"], ["any", "any problem"], ...kinds.map(([kind, count]) => [kind, `${kind} ${count}`])], query.kind);
  for (const [name, row] of [["boxes", boxRow], ["series", seriesRow]]) {
    const { rows, total } = view[name];
    const none = element("tr", {}, element("td", { colspan: 6, class: "quiet" }, "None to show."));
    fill(name, rows.length ? rows.map(row) : [none]);
    byId(`${name}-count`).textContent = rows.length < total ? `${amount(rows.length)} of ${amount(total)}` : amount(total);
  }
  byId("more").hidden = Math.max(view.boxes.matching, view.series.matching) <= query.limit;
}

const update = follow(() => `api/fleet?${new URLSearchParams(query)}`, show);

function change(settings) {
  Object.assign(query, settings);
  history.replaceState(null, "", `?${new URLSearchParams({ search: query.search, kind: query.kind })}`);
  update();
}

byId("search").value = query.search;
byId("search").oninput = ({ target }) => change({ search: target.value });
byId("more").onclick = () => change({ limit: query.limit + 5 * PAGE });
onChoice("kinds", (kind) => change({ kind }));
