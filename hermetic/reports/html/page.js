// The summary, the filter that every section follows, the lists, and the panel for one target.

const report = JSON.parse(document.getElementById("data").textContent);
const { targets, problems } = report;
const find = (selector) => document.querySelector(selector);

const isDependence = (problem) => problem.rule?.startsWith("depends-on-");

// Worst first: a target is coloured by the first that applies.
const STATES = {
  failed: ["failed", (target) => target.status === "failed"],
  mismatch: ["not reproducible", (target) => target.kept !== null],
  violation: ["with violations", (target) => target.problems.some((p) => /error|warning/.test(p.level) && !isDependence(p))],
  dependent: ["not portable", (target) => target.problems.some(isDependence)],
  skipped: ["skipped", (target) => target.status === "skipped"],
  outside: ["ran outside, not audited", (target) => target.status === "ran-outside"],
  ran: ["ran, clean", (target) => target.status.startsWith("ran")],
  cached: ["cached, clean", () => true],
};
const LEVELS = { note: "finding", baselined: "in the baseline", stale: "stale baseline entry" };

targets.forEach((target, id) => Object.assign(target, { id, depth: 0, users: [], problems: [] }));
for (const problem of problems) {
  problem.words = `${problem.name}\n${problem.headline}\n${problem.advice}`.toLowerCase();
  for (const id of [problem.target, ...(problem.others ?? [])]) targets[id]?.problems.push(problem);
}
for (const target of targets) {
  target.deps = target.deps.map((id) => targets[id]);
  for (const dep of target.deps) dep.users.push(target);
  target.state = Object.keys(STATES).find((state) => STATES[state][1](target));
  target.rank = Object.keys(STATES).indexOf(target.state);
  const trouble = /mismatch|violation|dependent/.test(target.state) && STATES[target.state][0];
  target.label = [target.status, trouble, target.verified && "verified"].filter(Boolean).join(", ");
  target.words = [target.name.toLowerCase(), ...target.problems.map((problem) => problem.words)].join("\n");
}
measureDepths(targets);
for (const id of report.critical) {
  targets[id].critical = true;
  targets[id].words += "\ncritical path";
}

const chosenStates = new Set();
let graph;
let selected;

const namedLink = (target, name) => html("button", { class: "link", "data-target": target.id }, name);
const link = (target) => namedLink(target, target.name);
const badge = (target) => html("span", { class: `dot ${target.state}` }, target.label);

function problemView(problem) {
  return html(
    "div",
    { class: `problem ${problem.level}` },
    html("p", {}, html("span", { class: "level" }, LEVELS[problem.level] ?? problem.level), html("code", {}, problem.headline)),
    problem.detail && html("pre", {}, problem.detail),
    problem.advice && html("p", { class: "advice" }, html("code", {}, problem.advice)),
  );
}

function list(items, size, render) {
  const holder = html("div", {});
  return html("div", {}, holder, paged(holder, items, size, render));
}

function groupView(group) {
  const target = targets[group[0].target];
  const { name, place } = group[0];
  const heading = target ? [namedLink(target, name), html("small", {}, place ?? target.place)] : html("code", {}, name);
  return html("div", { class: "card group" }, heading, list(group, 20, problemView));
}

function problemsView(shown) {
  const groups = new Map();
  for (const problem of shown) {
    const key = `${problem.name}\n${problem.place}`;
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(problem);
  }
  if (shown.length) return list([...groups.values()], 10, groupView);
  return html("div", { class: "card" }, empty(problems.length ? "None matches the filter." : "None."));
}

function tableView(shown) {
  if (!shown.length) return empty("No target to show.");
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {});
  const worstFirst = [...shown].sort((a, b) => a.rank - b.rank || b.seconds - a.seconds);
  const more = paged(body, worstFirst, 50, (target) =>
    row("td", [link(target), badge(target), target.seconds && duration(target.seconds), target.error || target.reasons[0]]),
  );
  return html("div", {}, html("table", {}, html("thead", {}, row("th", ["Target", "Status", "Time", "Why"])), body), more);
}

function select(target) {
  selected = target;
  for (const node of document.querySelectorAll("svg .selected")) node.classList.remove("selected");
  graph.mark(target);
  const panel = find("#details");
  panel.hidden = !target;
  if (!target) return;
  for (const node of document.querySelectorAll(`svg [data-target="${target.id}"]`)) node.classList.add("selected");
  const part = (title, content) => (content ? [html("h3", {}, title), content] : []);
  const lines = (items, render) => items.length && list(items, 20, (item) => html("p", {}, render(item)));
  const close = html("button", { class: "close" }, "Close");
  close.onclick = () => select();
  panel.replaceChildren(
    close,
    html("h2", {}, target.name),
    html("p", {}, badge(target), html("small", {}, ` · ${duration(target.seconds)} · ${target.place}`)),
    ...part("Critical path", target.critical && lines(report.critical.map((id) => targets[id]), link)),
    ...part("Problems", target.problems.length && list(target.problems, 20, problemView)),
    ...part("Both trees are kept", target.kept && html("pre", {}, target.kept)),
    ...part("Its files are kept", target.files && html("pre", {}, target.files)),
    ...part("Why", lines(target.status === "skipped" ? [target.error] : target.reasons, (reason) => reason)),
    ...part("Log", target.log && html("pre", {}, target.log)),
    ...part("Depends on", lines(target.deps, link)),
    ...part("Needed by", lines(target.users, link)),
  );
}

function draw() {
  const words = find("#filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  const passes = (item, target) =>
    words.every((word) => item.words.includes(word)) && (!chosenStates.size || chosenStates.has(target?.state));
  const shown = targets.filter((target) => passes(target, target));
  const shownProblems = problems.filter((problem) => passes(problem, targets[problem.target]));
  const share = (some, all) => (some.length < all.length ? `${number(some.length)} of ` : "") + number(all.length);
  find("#problems > div").replaceChildren(problemsView(shownProblems));
  find("#problems h2 small").textContent = share(shownProblems, problems);
  find("#targets > div").replaceChildren(tableView(shown));
  find("#targets h2 small").textContent = share(shown, targets);
  graph = drawGraph(find("#graph > div"), shown);
  find("#graph h2 small").textContent = graph.caption;
  find("#timeline h2 small").textContent = drawTimeline(find("#timeline > div"), shown);
  select(selected);
}

function drawSummary() {
  const count = (test) => targets.filter((target) => target.isRun && test(target)).length;
  const tiles = [
    ["violations", report.violations, "violation"],
    ["not reproducible", count(STATES.mismatch[1]), "mismatch"],
    ["failed", targets.filter(STATES.failed[1]).length, "failed"],
    ["findings", report.findings, "note"],
    ["ran", count(STATES.ran[1]), "ran"],
    ["cached", count((target) => target.status.endsWith("hit")), "cached"],
    ["verified", count((target) => target.verified), "good"],
  ];
  for (const [label, value, tone] of tiles.filter((tile) => tile[1] !== null)) {
    find("#tiles").append(html("div", { class: `card ${value ? tone : ""}` }, html("b", {}, number(value)), label));
  }
  fill(find("#notices"), {}, report.notices.map((notice) => html("pre", {}, notice)));
  for (const [state, [label]] of Object.entries(STATES)) {
    const total = targets.filter((target) => target.state === state).length;
    const button = html("button", { class: `dot ${state}`, "aria-pressed": false }, `${number(total)} ${label}`);
    button.onclick = () => {
      if (!chosenStates.delete(state)) chosenStates.add(state);
      button.setAttribute("aria-pressed", chosenStates.has(state));
      draw();
    };
    if (total) find("#states").append(button);
  }
}

let timer;
function drawSoon() {
  clearTimeout(timer);
  timer = setTimeout(draw, 120);
}

find("#filter").oninput = drawSoon;
addEventListener("resize", drawSoon);
addEventListener("click", (event) => {
  const node = event.target.closest("[data-target]");
  if (!node) return;
  select(targets[node.dataset.target]);
  find("#details").focus();
});
addEventListener("keydown", (event) => {
  if (event.key === "Escape") select();
  if (event.key === "/" && event.target !== find("#filter")) {
    event.preventDefault();
    find("#filter").focus();
  }
});
drawSummary();
draw();
