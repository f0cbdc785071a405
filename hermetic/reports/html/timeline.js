// When each recipe ran. A run takes the first lane that is free, so lanes stand for jobs.

const LANE = 26;
const AXIS = 28;

/** A round step that cuts `span` into about eight. */
function tickStep(span) {
  const power = 10 ** Math.floor(Math.log10(span / 8));
  return Math.max(0.001, power * [1, 2, 5, 10].find((factor) => power * factor >= span / 8));
}

/** Returns a caption. */
function drawTimeline(holder, shown) {
  const runs = shown.filter((target) => target.isRun && target.seconds > 0);
  if (!runs.length) {
    holder.replaceChildren(empty("No recipe ran."));
    return "";
  }
  runs.sort((a, b) => a.started - b.started);
  const width = holder.clientWidth;
  const span = runs.reduce((end, run) => Math.max(end, run.started + run.seconds), 0);
  const scale = (width - 2 * MARGIN) / span;
  const lanes = [];
  const bars = runs.map((run) => {
    let lane = lanes.findIndex((free) => free <= run.started + 0.002); // times are rounded
    if (lane < 0) lane = lanes.length;
    lanes[lane] = run.started + run.seconds;
    const place = { x: MARGIN + run.started * scale, y: AXIS + lane * LANE, height: LANE - 4 };
    return [run, { ...place, width: Math.max(run.seconds * scale - 1, 1.5) }];
  });
  bars.sort(([a], [b]) => b.rank - a.rank); // trouble is drawn last, so that nothing covers it
  const height = AXIS + lanes.length * LANE + 10;
  const step = tickStep(span);
  const ticks = Array.from({ length: Math.ceil(span / step - 0.3) }, (_, index) => {
    const x = MARGIN + index * step * scale;
    const label = svg("text", { x: x + 4, y: 18 }, `${+(index * step).toFixed(3)} s`);
    return svg("g", { class: "tick" }, svg("line", { x1: x, x2: x, y1: 8, y2: height - 6 }), label);
  });
  const frame = { width: "100%", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Timeline" };
  holder.replaceChildren(svg("svg", frame, ticks, bars.map(([run, place]) => box(run, place))));
  const slowest = runs.reduce((a, b) => (b.seconds > a.seconds ? b : a));
  const hint = runs.some((run) => run.critical) ? "; the critical path is in bold" : "";
  return `slowest: ${tail(slowest.name, 60)}, ${duration(slowest.seconds)}${hint}`;
}
