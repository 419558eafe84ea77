// What is said of a route, on the first page and on its own.

import { element, knownZone, stampIn } from "./common.js";
import { icon } from "./signs.js";

export const routeAddress = (route) => `route?${new URLSearchParams({ route })}`;
export const minutes = (seconds) => (seconds == null ? "–" : seconds < 570 ? (seconds / 60).toFixed(1) : Math.round(seconds / 60).toLocaleString("en"));
const leaving = (seconds) => (!seconds ? "Leaving now" : seconds % 3600 ? `In ${seconds / 60} min` : `In ${seconds / 3600} h`);

const figure = (title, seconds, below) =>
  element("p", { class: "figure" }, element("small", {}, title), element("b", {}, minutes(seconds), element("span", {}, " min")), element("small", {}, below));

// `shown` are the times of leaving to show, in seconds.
export function routeParts(route, shown, defaultZone) {
  const trips = route.trips.filter(([leavingIn]) => shown.includes(leavingIn));
  const figures = trips.map(([leavingIn, value, lower, upper]) => figure(leaving(leavingIn), value, `${minutes(lower)} to ${minutes(upper)}`));
  const dated = route.origin == null ? "No forecast has come yet." : `The last was made at ${stampIn(knownZone(route.timezone || defaultZone))(route.origin)}.`;
  const sign = element("p", { class: "roadside", role: "img", "aria-label": route.sign ? `The sign says ${route.sign}` : "The sign is blank" }, route.sign ?? "");
  return [
    element("p", { class: "how" }, element("b", {}, icon(route.condition), route.label)),
    ...route.incidents.map((words) => element("p", { class: "words incident" }, words)),
    element("div", { class: "figures" }, ...figures, ...(trips.length ? [figure("Usual", route.usual, "at this time")] : []), sign),
    element("p", { class: "words" }, route.condition === "stale" ? dated : `${route.queues} ${route.estimated}`.trim()),
  ];
}

export const routeCard = (route, defaultZone) =>
  element("section", { class: `card route ${route.condition}`, "data-route": route.station, "data-key": route.station },
    element("h2", {}, element("a", { href: routeAddress(route.station) }, route.name)),
    ...routeParts(route, [0, 1800], defaultZone),
  );
