// What is said of a route and of its incidents, on the first page and on their own.

import { ago, clockIn, element, knownZone, stampIn } from "./common.js";
import { icon } from "./signs.js";

export const routeAddress = (route) => `route?${new URLSearchParams({ route })}`;
export const minutes = (seconds) => (seconds == null ? "–" : seconds < 570 ? (seconds / 60).toFixed(1) : Math.round(seconds / 60).toLocaleString("en"));
const leaving = (seconds) => (!seconds ? "Leaving now" : seconds % 3600 ? `In ${seconds / 60} min` : `In ${seconds / 3600} h`);

const figure = (title, seconds, below) =>
  element("p", { class: "figure" }, element("small", {}, title), element("b", {}, minutes(seconds), element("span", {}, " min")), element("small", {}, below));

// `shown` are the times of leaving to show, in seconds.
export function routeParts(route, shown, defaultZone) {
  const trips = route.trips.filter(([leavingIn]) => (route.age_s ? !leavingIn : shown.includes(leavingIn)));
  const figures = trips.map(([leavingIn, value, lower, upper]) => figure(route.age_s ? `Left ${ago(route.age_s)}` : leaving(leavingIn), value, `${minutes(lower)} to ${minutes(upper)}`));
  const dated = route.origin == null ? "No forecast has come yet." : `The last was made at ${stampIn(knownZone(route.timezone || defaultZone))(route.origin)}.`;
  const sign = element("p", { class: "roadside", role: "img", "aria-label": route.sign ? `The sign says ${route.sign}` : "The sign is blank" }, route.sign ?? "");
  return [
    element("p", { class: "how" }, element("b", {}, icon(route.condition), route.label)),
    element("div", { class: "figures" }, ...figures, ...(trips.length ? [figure("Usual", route.usual, route.age_s ? "at that time" : "at this time")] : []), sign),
    element("p", { class: "words" }, route.condition === "stale" ? `${dated} ${route.goes_on && `It was ${route.goes_on}.`}`.trim() : `${route.queues} ${route.estimated}`.trim()),
  ];
}

// Such as "Since Mon 2 Mar, 08:05; as of 08:30."
export function incidentTimes({ state, since, ended, seen_until, was_seen_to_end, timezone }, defaultZone, more) {
  const zone = knownZone(timezone || defaultZone);
  const [began, last] = [stampIn(zone, more)(since), ended ?? seen_until];
  const later = last - since < 43200 ? clockIn(zone, { hour: "2-digit", minute: "2-digit" }) : stampIn(zone);
  if (state !== "ended") return `Since ${began}; ${state === "unknown" ? "last seen at" : "as of"} ${later(last)}.`;
  return was_seen_to_end ? `From ${began} to ${later(last)}.` : `From ${began}; last seen at ${later(seen_until)}.`;
}

export const incidentCard = (incident, defaultZone) =>
  element("section", { class: `card incident-card ${incident.state}`, "data-key": incident.id },
    element("h2", {}, icon("incident"), element("a", { href: incident.page }, incident.headline)),
    element("p", {}, incident.details, " ", element("small", {}, incidentTimes(incident, defaultZone))),
  );

export const routeCard = (route, defaultZone) =>
  element("section", { class: `card route ${route.condition}`, "data-route": route.station, "data-key": route.station },
    element("h2", {}, element("a", { href: routeAddress(route.station) }, route.name)),
    ...routeParts(route, [0, 1800], defaultZone),
  );
