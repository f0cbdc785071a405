// The target graph: dependencies on the left. Tall layers and long chains wrap, as text does.

const MOST_LABELLED = 150;
const MOST_EDGES = 12000;
const MARGIN = 16;

/** Sets each target's `depth`: the longest path to it. No recursion, since chains are long. */
function measureDepths(targets) {
  const waiting = targets.map((target) => target.deps.length);
  const ready = targets.filter((target) => !target.deps.length);
  for (const target of ready) {
    for (const user of target.users) {
      user.depth = Math.max(user.depth, target.depth + 1);
      if (--waiting[user.id] === 0) ready.push(user);
    }
  }
}

function cellFor(nodes) {
  if (nodes.length > MOST_LABELLED) return { width: 8, height: 8, gapX: 2, gapY: 2, gapLayer: 10, rows: 56 };
  const longest = Math.max(6, ...nodes.map((node) => node.name.length));
  const width = Math.ceil(Math.min(longest, 28) * CHARACTER_WIDTH) + 13;
  return { width, height: 24, gapX: 12, gapY: 6, gapLayer: 52, rows: 20 };
}

/** Where each node goes, and the height of it all. */
function layOut(nodes, width) {
  const cell = cellFor(nodes);
  const layers = [];
  for (const node of nodes) (layers[node.depth] ??= []).push(node);
  const order = new Map();
  const bands = [[]];
  let x = MARGIN;
  for (const layer of layers.filter(Boolean)) {
    // Beside its first dependency, so that few edges cross.
    const key = (node) => order.get(node.deps[0]) ?? 0;
    layer.sort((a, b) => key(a) - key(b)).forEach((node, index) => order.set(node, index));
    const rows = Math.ceil(layer.length / Math.ceil(layer.length / cell.rows));
    for (let start = 0; start < layer.length; start += rows) {
      if (x > MARGIN && x + cell.width > width - MARGIN) {
        bands.push([]);
        x = MARGIN;
      }
      bands.at(-1).push({ x, rows, layer, nodes: layer.slice(start, start + rows) });
      x += cell.width + cell.gapX;
    }
    x += layer.length > 1 && cell.width < cell.gapLayer ? 4 * cell.gapLayer : cell.gapLayer - cell.gapX;
  }
  const places = new Map();
  const step = cell.height + cell.gapY;
  let top = MARGIN;
  for (const band of bands) {
    const tallest = Math.max(...band.map((column) => column.rows));
    const ends = new Map(band.map((column) => [column.layer, column.x + cell.width]));
    for (const column of band) {
      const shared = { ...cell, x: column.x, layerEnd: ends.get(column.layer) };
      const y = top + ((tallest - column.rows) * step) / 2;
      column.nodes.forEach((node, row) => places.set(node, { ...shared, y: y + row * step }));
    }
    top += tallest * step + cell.gapLayer / 2;
  }
  return { places, height: top - cell.gapLayer / 2 + MARGIN };
}

function curve(from, to) {
  const [right, middle] = [from.x + from.width, from.y + from.height / 2];
  // From an inner column, an edge passes between the rows, or it would seem to join two siblings.
  const y1 = right < from.layerEnd ? middle + (from.height + from.gapY) / 2 : middle;
  const [x1, x2, y2] = [from.layerEnd, to.x, to.y + to.height / 2];
  const start = `M${right} ${middle}` + (right < x1 ? `L${right + from.gapX / 2} ${y1}H${x1}` : "");
  if (x2 >= x1) return `${start}C${(x1 + x2) / 2} ${y1} ${(x1 + x2) / 2} ${y2} ${x2} ${y2}`;
  const between = to.y - to.gapLayer / 4 - to.gapY / 2; // back to the start of the next band
  return `${start}h6V${between}H${x2 - 6}V${y2}h6`;
}

/** Draws `shown`, with its neighbours if there is room. Returns a caption, and a way to mark a target's edges. */
function drawGraph(holder, shown) {
  if (!shown.length) {
    holder.replaceChildren(empty("No target to show."));
    return { caption: "", mark() {} };
  }
  const matches = new Set(shown);
  const around = new Set([...shown, ...shown.flatMap((target) => [...target.deps, ...target.users])]);
  const nodes = around.size <= MOST_LABELLED ? [...around] : shown;
  const width = holder.clientWidth;
  const { places, height } = layOut(nodes, width);
  const edges = (pairs) => pairs.filter((pair) => pair.every((node) => places.has(node)));
  const path = (pairs) => pairs.map(([from, to]) => curve(places.get(from), places.get(to))).join("");
  const all = edges(nodes.flatMap((node) => node.deps.map((dep) => [dep, node])));
  const crowded = all.length > MOST_EDGES;
  const chosen = svg("path", { class: "edges chosen" });
  holder.replaceChildren(
    svg(
      "svg",
      { width: "100%", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Target graph" },
      !crowded && svg("path", { class: `edges ${all.length > 500 ? "dense" : ""}`, d: path(all) }),
      chosen,
      nodes.map((node) => box(node, places.get(node), matches.has(node) ? "" : "context")),
    ),
  );
  const hints = ["dependencies come first"];
  if (nodes.length > MOST_LABELLED) hints.push("point at a square, or filter, to see names");
  if (crowded) hints.push("choose a target to see its edges");
  const touching = (node) => [...node.deps.map((dep) => [dep, node]), ...node.users.map((user) => [node, user])];
  return {
    caption: hints.join("; "),
    mark: (target) => chosen.setAttribute("d", target ? path(edges(touching(target))) : ""),
  };
}
