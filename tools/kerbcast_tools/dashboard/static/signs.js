// Each condition of traffic has a shape as well as a colour, the same in the list, the headlines and the map.

import { drawn } from "./common.js";

const SHAPES = {
  incident: "M0-11l3 4.6 5.4-1.6-1.3 5.4 3.9 3.9-5.2 2 .2 5.5-6-2.7-6 2.7.2-5.5-5.2-2 3.9-3.9-1.3-5.4 5.4 1.6z",
  now: "M-4-9h8l5 5v8l-5 5h-8l-5-5v-8z",
  expected: "M0-9.5 10 8h-20z",
  easing: "M0 9 9-6h-18z",
  unusual: "M0-9 9 0 0 9-9 0z",
  clear: "M-5.5 0a5.5 5.5 0 1 0 11 0 5.5 5.5 0 1 0-11 0",
  faulty: "M-5-5 5 5M5-5-5 5",
  stale: "M-5 0a5 5 0 1 0 10 0 5 5 0 1 0-10 0",
  unknown: "M-4-4h8v8h-8z",
};
const INSIDES = { incident: "M0-4v4.5M0 3.5v.2", now: "M-4.5 0h9", expected: "M0-2.5v4.5M0 5v.2" };

export const shape = (condition, attributes = {}) =>
  drawn("g", { class: `sign ${condition}`, ...attributes },
    drawn("path", { d: SHAPES[condition] }),
    ...(INSIDES[condition] ? [drawn("path", { class: "inside", d: INSIDES[condition] })] : []),
  );

export const icon = (condition) => drawn("svg", { class: "icon", viewBox: "-11 -11 22 22", "aria-hidden": true }, shape(condition));
