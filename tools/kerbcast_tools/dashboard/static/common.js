// What every page uses. Text from the field only ever enters the page as a text node.

const POLL_MS = 1000;
const PATIENCE_MS = 8000;
const SETTLED_MS = 150;

export const byId = (id) => document.getElementById(id);

function made(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const element = (tag, attributes, ...children) => made(document.createElement(tag), attributes, children);
export const drawn = (tag, attributes, ...children) => made(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes `parent` hold what `nodes` hold, by changing the nodes that it has. So a click, a selection or the keyboard's
// focus is not lost to an update. A node with a `data-key` keeps its identity, wherever it moves to.
function morph(parent, nodes) {
  const keyed = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  nodes.forEach((node, i) => {
    const [key, there] = [node.dataset?.key, parent.childNodes[i]];
    const old = key ? keyed.get(key) : there?.dataset?.key ? null : there;
    const kept = old?.nodeName === node.nodeName ? old : node;
    if (kept !== there) parent.insertBefore(kept, there ?? null);
    if (kept.isEqualNode(node)) return;
    if (kept.nodeType === Node.TEXT_NODE) return void (kept.data = node.data);
    for (const name of kept.getAttributeNames()) if (!node.hasAttribute(name)) kept.removeAttribute(name);
    for (const { name, value } of node.attributes) if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
    morph(kept, [...node.childNodes]);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
}

export function fill(id, nodes) {
  const focused = document.activeElement;
  morph(byId(id), nodes);
  if (focused?.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true }); // it has moved
}

// The settings of a page's view, which live in its address so that Back, a reload or a link gives the same view.
// `change` takes new values for some of them.
export function remembered(defaults) {
  const given = new URLSearchParams(location.search);
  const read = ([name, usual]) => [name, !given.has(name) ? usual : typeof usual === "number" ? Number(given.get(name)) || usual : given.get(name)];
  const settings = Object.fromEntries(Object.entries(defaults).map(read));
  let timer;
  function write() {
    const chosen = Object.entries(settings).filter(([name, value]) => value !== defaults[name]);
    history.replaceState(history.state, "", chosen.length ? `?${new URLSearchParams(chosen)}` : location.pathname);
  }
  function change(values, { isOneOfMany = false } = {}) {
    Object.assign(settings, values);
    clearTimeout(timer);
    if (isOneOfMany) timer = setTimeout(write, SETTLED_MS); // browsers limit how often an address may change
    else write();
  }
  return [settings, change];
}

// A browser scrolls back to where it was before the page has any content, so that is done here instead.
function keepScroll() {
  let timer;
  const note = () => history.replaceState({ scrolled: scrollY }, "");
  scrollTo(0, history.state?.scrolled ?? scrollY);
  addEventListener("scroll", () => (clearTimeout(timer), (timer = setTimeout(note, SETTLED_MS))));
  addEventListener("click", note, true);
}

export const amount = (value) =>
  value == null ? "–" : value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 1 ? 2 : Math.abs(value) < 100 ? 1 : 0 });
export const percent = (share) => (share == null ? "–" : `${Math.round(100 * share)}%`);
export const duration = (seconds) => (seconds % 3600 ? `${seconds / 60} min` : `${seconds / 3600} h`);
export const ago = (seconds) => (seconds < 7200 ? `${Math.round(seconds / 60)} min ago` : `${Math.round(seconds / 3600)} h ago`);
export const spaced = (variable) => variable.replace("_", " ");
export const seriesAddress = ({ station, variable }) => `series?${new URLSearchParams({ station, variable })}`;
export const numberCell = (label, ...children) => element("td", { class: "number", "data-label": label }, ...children);

export function clockIn(timeZone, options) {
  const format = new Intl.DateTimeFormat("en-GB", { timeZone, hourCycle: "h23", ...options });
  return (time) => format.format(1000 * time);
}

export const stampIn = (zone, more) => clockIn(zone, { weekday: "short", day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", ...more });

export function knownZone(timeZone) {
  try {
    clockIn(timeZone, {});
    return timeZone;
  } catch {
    return "UTC";
  }
}

export function problemLines(problems) {
  return (problems.length ? problems : [["ok", ""]]).map(([kind, text]) =>
    element("p", { class: `problem ${kind}` }, element("b", {}, kind), text),
  );
}

// A row of buttons, of which one is pressed. `options` are pairs of a value and a label.
export function showChoices(id, options, chosen) {
  fill(id, options.map(([value, label]) => element("button", { value, "aria-pressed": value === chosen }, label)));
}

export function onChoice(id, choose) {
  byId(id).onclick = ({ target }) => target.matches("button") && choose(target.value);
}

function makeHeader() {
  const tab = (href, ...label) => element("a", { href, "aria-current": new URL(href, location).pathname === location.pathname && "page" }, ...label);
  const download = (id, label) => element("a", { id, class: "download", href: `${id}.csv`, download: "", title: `Download the ${id} as CSV` }, `↓ ${label}.csv`);
  document.querySelector("header").append(
    element("a", { class: "brand", href: "./" }, "Kerbcast"),
    element("nav", { class: "tabs" }, tab("./", "Traffic"), tab("incidents", "Incidents"), tab("scores", "Scores"), tab("equipment", "Equipment", element("b", { id: "troubled" }))),
    element("span", { id: "live", role: "status" }, "connecting"),
    element("nav", { class: "files" }, download("readings", "readings"), download("forecasts", "forecasts"), element("a", { href: "metrics" }, "Metrics")),
  );
}

// It says ok only if some box has been heard from, and the page is up to date.
function showTroubled(view) {
  const count = view?.troubled;
  const unknown = !view || view.trouble.length ? "not known" : view.box_count ? "" : "no boxes";
  byId("troubled").textContent = count ? `${amount(count)} problem${count > 1 ? "s" : ""}` : unknown || "ok";
  byId("troubled").className = count ? "some" : unknown ? "unknown" : "";
}

function showTrouble(trouble) {
  byId("banner").hidden = !trouble.length;
  byId("banner").textContent = `Not up to date: ${trouble.join("; ")}`;
  const live = trouble.length ? "● not live" : "● live";
  if (byId("live").textContent !== live) byId("live").textContent = live; // or a screen reader says it each second
  document.body.classList.toggle("lost", trouble.length > 0);
}

// Fetches `address()` every so often, and hands the answer to `show`. Returns a function that does so at once.
export function follow(address, show, everyMs = POLL_MS) {
  let timer, latest, hasShown;
  async function update() {
    clearTimeout(timer);
    const turn = (latest = {});
    const view = await fetch(address(), { signal: AbortSignal.timeout(PATIENCE_MS) })
      .then((response) => (response.ok ? response.json() : null))
      .catch(() => null);
    if (turn !== latest) return;
    timer = setTimeout(update, everyMs);
    showTrouble(view ? view.trouble : ["the dashboard's server does not answer"]);
    showTroubled(view);
    if (!view) return;
    const skipped = view.skipped ? ` Messages skipped as malformed or too large: ${view.skipped}.` : "";
    byId("footer").textContent = `Messages are kept for ${view.keep_days} days, and readings for ${view.readings_days}.${skipped}`;
    byId("caveats").hidden = !view.caveats.length;
    byId("caveats").textContent = view.caveats.join(" ");
    await show(view);
    if (!hasShown) keepScroll();
    hasShown = true;
  }
  update();
  return update;
}

makeHeader();
