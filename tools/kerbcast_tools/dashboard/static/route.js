// One route: its trips, its sign and its queues, and the picture of its speeds.

import { byId, fill, follow, knownZone, onChoice, percent, problemLines, remembered, seriesAddress, showChoices, stampIn } from "./common.js";
import { incidentCard, routeParts } from "./routes.js";
import { drawSpeeds } from "./speeds.js";

const SPANS = [["3", "3 hours"], ["12", "12 hours"], ["24", "day"]];
const [query, change] = remembered({ route: "", hours: SPANS[0][0] });
let [picture, zone, isStale, pictureSeen] = [null, "UTC", false, ""];

function draw() {
  byId("picture-card").hidden = !picture;
  if (picture) drawSpeeds(picture, zone, isStale ? "last forecast" : "now");
  showChoices("spans", SPANS, query.hours);
}

function show({ route, problems, timezone, seen, ...view }) {
  byId("summary").hidden = !route;
  if (!route) {
    byId("about").textContent = "Nothing has been heard of this route.";
    return;
  }
  zone = knownZone(timezone);
  [byId("name").textContent, document.title] = [route.name, `${route.name} · Kerbcast`];
  const newest = route.origin != null && `newest interval ${stampIn(zone)(route.origin)}`;
  const ranges = route.level && `a trip should fall in its range ${percent(route.level)} of the time`;
  byId("about").textContent = [newest, `times in ${zone}`, ranges].filter(Boolean).join(" · ");
  fill("problems", problems.length ? problemLines(problems) : []);
  fill("incidents", view.incidents.map((incident) => incidentCard(incident, zone)));
  byId("summary").className = `card route ${route.condition}`;
  fill("summary", routeParts(route, [0, 900, 1800, 3600], zone));
  const hasChanged = view.picture || isStale !== (route.condition === "stale");
  isStale = route.condition === "stale";
  byId("picture-card").classList.toggle("dated", isStale);
  if (view.picture) [picture, pictureSeen] = [view.picture, seen];
  if (hasChanged) draw();
}

byId("name").textContent = query.route;
byId("as-series").href = seriesAddress({ station: query.route, variable: "travel_time" });
const update = follow(() => `api/route?${new URLSearchParams({ ...query, seen: pictureSeen })}`, show);
onChoice("spans", (hours) => {
  change({ hours });
  pictureSeen = "";
  update();
});
addEventListener("resize", draw);
