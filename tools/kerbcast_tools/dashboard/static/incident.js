// One incident's record, which can be printed: what it cost, the picture of its speeds, and what was published.

import { amount, byId, clockIn, element, fill, follow, knownZone, numberCell, remembered } from "./common.js";
import { incidentTimes, routeAddress } from "./routes.js";
import { drawSpeeds } from "./speeds.js";

const [query] = remembered({ id: "" });
let [picture, zone] = [null, "UTC"];

const figure = (title, text) => element("p", { class: "figure" }, element("small", {}, title), element("b", {}, text));

function draw() {
  byId("picture-card").hidden = !picture;
  if (picture) drawSpeeds(picture, zone);
}

function show({ incident, timeline, timezone, ...view }) {
  byId("record").hidden = !incident;
  if (!incident) {
    byId("about").textContent = "There is no record of this incident.";
    return;
  }
  zone = knownZone(incident.timezone || timezone);
  [byId("name").textContent, document.title] = [incident.headline, `${incident.headline} · Kerbcast`];
  byId("about").textContent = `${incidentTimes(incident, zone, { year: "numeric" })} Times are in ${zone}. Its id is ${incident.id}.`;
  byId("route").href = routeAddress(incident.route);
  const cost = incident.lost == null ? [] : [figure("Vehicle-hours lost", `about ${amount(incident.lost)}`)];
  fill("summary", [
    element("div", {}, incident.details),
    ...(incident.state === "ongoing" ? [element("div", { class: "figures" }, figure("Longest delay", incident.worst_delay), figure("Longest queue", incident.longest_queue), ...cost)] : []),
  ]);
  const clock = clockIn(zone, { hour: "2-digit", minute: "2-digit" });
  fill("timeline", timeline.map(({ time, road, delay, queue, sign }) =>
    element("tr", {}, element("td", {}, clock(time)), element("td", { class: road === "blocked" ? road : "" }, road), ...[delay, queue, sign ?? "(blank)"].map((text) => numberCell("", text))),
  ));
  if (JSON.stringify(view.picture ?? null) === JSON.stringify(picture)) return;
  picture = view.picture ?? null;
  draw();
}

follow(() => `api/incident?${new URLSearchParams(query)}`, show);
addEventListener("resize", draw);
