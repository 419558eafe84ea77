// What both pages use. Text from the field only ever enters the page as a text node.

const POLL_MS = 1000;
const PATIENCE_MS = 8000;

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Replaces only the children that differ, so that a click or a selection is not lost to an update.
export function fill(id, nodes) {
  const parent = byId(id);
  nodes.forEach((node, i) => {
    const old = parent.children[i];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.children.length > nodes.length) parent.lastElementChild.remove();
}

export const amount = (value) =>
  value == null ? "–" : value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 1 ? 2 : Math.abs(value) < 100 ? 1 : 0 });
export const percent = (share) => (share == null ? "–" : `${Math.round(100 * share)}%`);
export const duration = (seconds) => (seconds % 3600 ? `${seconds / 60} min` : `${seconds / 3600} h`);
export const numberCell = (label, ...children) => element("td", { class: "number", "data-label": label }, ...children);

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

function showTrouble(trouble) {
  byId("banner").hidden = !trouble.length;
  byId("banner").textContent = `Not up to date: ${trouble.join("; ")}`;
  byId("live").textContent = trouble.length ? "● not live" : "● live";
  document.body.classList.toggle("lost", trouble.length > 0);
}

// Fetches `address()` every second, and hands the answer to `show`. Returns a function that does so at once.
export function follow(address, show) {
  let timer, latest;
  async function update() {
    clearTimeout(timer);
    const turn = (latest = {});
    const view = await fetch(address(), { signal: AbortSignal.timeout(PATIENCE_MS) })
      .then((response) => (response.ok ? response.json() : null))
      .catch(() => null);
    if (turn !== latest) return;
    timer = setTimeout(update, POLL_MS);
    showTrouble(view ? view.trouble : ["the dashboard's server does not answer"]);
    if (!view) return;
    const skipped = view.skipped ? ` Messages skipped as malformed or too large: ${view.skipped}.` : "";
    byId("footer").textContent = `Messages are kept for ${view.keep_days} days.${skipped}`;
    show(view);
  }
  update();
  return update;
}
