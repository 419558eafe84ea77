// The list of incidents: those that are going on, and then past ones, newest first.

import { amount, byId, element, fill, follow, numberCell, remembered } from "./common.js";
import { incidentTimes } from "./routes.js";

const PAGE = 100;
const [query, change] = remembered({ limit: PAGE });

function incidentRow(incident, defaultZone) {
  const notes = [{ ongoing: "going on", unknown: "not known now" }[incident.state], incident.was_blocked && (incident.blocked ? "blocked" : "was blocked")];
  return element("tr", { "data-key": incident.id },
    element("td", {}, element("a", { href: incident.page }, `${incident.name}, ${incident.place}`), element("small", {}, notes.filter(Boolean).join(" · "))),
    element("td", {}, incidentTimes(incident, defaultZone, { year: "numeric" })),
    numberCell("Longest delay", incident.worst_delay),
    numberCell("Longest queue", incident.longest_queue),
    numberCell("Vehicle-hours lost", amount(incident.lost)),
  );
}

function show({ incidents, has_more, timezone }) {
  const none = element("tr", {}, element("td", { colspan: 5, class: "quiet" }, "No route has reported an incident."));
  fill("incidents", incidents.length ? incidents.map((incident) => incidentRow(incident, timezone)) : [none]);
  byId("more").hidden = !has_more;
}

const update = follow(() => `api/incidents?${new URLSearchParams(query)}`, show);
byId("more").onclick = () => (change({ limit: query.limit + PAGE }), update());
