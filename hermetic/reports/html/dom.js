// The only ways in which anything gets onto the page. A string always becomes a text node.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const number = (count) => count.toLocaleString("en");
const duration = (seconds) => (seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${seconds.toFixed(2)} s`);
const empty = (text) => html("p", { class: "empty" }, text);

/** The end of a name tells more than its start. */
const tail = (name, length) => (name.length > length ? `…${name.slice(1 - length)}` : name);
const CHARACTER_WIDTH = 7.3;

/** A target as a box in a drawing, with as much of its name as fits. */
function box(target, { x, y, width, height }, extraClass = "") {
  const room = Math.floor((width - 12) / CHARACTER_WIDTH);
  const labelled = room >= 6;
  const mark = target.critical ? "critical" : "";
  return svg(
    "g",
    { class: `${target.state} ${labelled ? "labelled" : ""} ${mark} ${extraClass}`, "data-target": target.id },
    svg("title", {}, `${target.name}\n${target.label}, ${duration(target.seconds)}`),
    svg("rect", { x, y, width, height, rx: labelled ? 4 : 1 }),
    labelled && svg("text", { x: x + 6, y: y + height / 2 + 4 }, tail(target.name, room)),
  );
}

/** Fills `holder` a page at a time, and returns the button that asks for the next, if there is one. */
function paged(holder, items, size, render) {
  const button = html("button", { class: "more" });
  let shown = 0;
  button.onclick = () => {
    fill(holder, {}, items.slice(shown, shown + size).map(render));
    shown += size;
    button.textContent = `Show more (${number(items.length - shown)} left)`;
    if (shown >= items.length) button.remove();
  };
  button.onclick();
  return shown < items.length && button;
}
