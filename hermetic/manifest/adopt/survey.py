"""Completes a draft of a manifest by running its targets, with every file of the project served."""

import os
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hermetic import build, manifest
from hermetic.engine import account
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.interfaces import Events
from hermetic.engine.resolution import Resolution
from hermetic.frontends import MANIFEST_NAME
from hermetic.graph import Graph, Target
from hermetic.manifest import kinds
from hermetic.manifest.adopt.amend import Amender, for_programs, programs_of
from hermetic.manifest.adopt.drafts import EVERYTHING, Draft
from hermetic.manifest.adopt.products import made_by, run_and_discard
from hermetic.manifest.advice import as_written
from hermetic.manifest.fix import Addition, amended
from hermetic.manifest.made import Made
from hermetic.manifest.targets import is_target
from hermetic.manifest.toml_tables import quote
from hermetic.manifest.toolchains import VERSIONED
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report, some
from hermetic.source import Source
from hermetic.store.traces import HostSet
from paths import Patterns, below, escape, is_wild, join
from sandbox.rules.layout import SYSTEM_PATH
from sandbox.rules.shown import UNDECLARED

_HEADING = "# Written by `hermetic init`. `hermetic audit --fix` adds what a later change needs.\n"
_KEYS = ("ignore", "inputs", "outputs", "tool-caches", "pass-env", "paths", "bin")
_FILES_IN = ("{}/*", "!{}/*/*", "!{}/.*", "!{}/*.d")
_MOST_ROUNDS = 10


class _Cache(NamedTuple):
    folder: str
    sign: str  # a file that the tool opens or writes, for when a script starts it
    results: str = ""  # a regular expression for the files in it that are worth delivering


_TOOL_CACHES = {
    "cargo": _Cache(
        "target", "target/.rustc_info.json", r"target/([^/.]+/)?(debug|release)/[^/.][^/]*(?<!\.d)"
    ),
    "go": _Cache("~/.cache/go-build", "go.mod"),
    "mypy": _Cache(".mypy_cache", ".mypy_cache/CACHEDIR.TAG"),
}


class Survey(NamedTuple):
    text: str  # of the manifest
    report: Report  # of each target's last run
    graph: Graph


def survey(drafts: list[Draft], options: Options, events: Events) -> Survey:
    """Writes nothing but to the store."""
    options = replace(options, mode="audit")
    draft = _Manifest(drafts, options)
    draft.add([addition for each in drafts for addition in _known(draft.graph, each)])
    for _ in range(_MOST_ROUNDS):
        report, is_complete = build.run(partial(_round, draft, options, events))
        if is_complete:
            break
    return Survey(draft.text, report, draft.graph)


class _Manifest:
    """One that is not on disk yet."""

    def __init__(self, drafts: list[Draft], options: Options) -> None:
        self.drafts = drafts
        self.text = ""
        self._options = options
        self._file = os.path.join(options.cwd, MANIFEST_NAME)
        self._additions: list[Addition] = []
        self.add([])

    def add(self, additions: list[Addition]) -> bool:
        """False if it had them all. It is laid out afresh, so that its keys and lists stay in order."""
        self._additions = sorted([*self._additions, *additions], key=lambda each: _KEYS.index(each.key))
        bare = _HEADING + "".join(map(_table, self.drafts))
        named = {(each.name, entry) for each in self.drafts for entry in each.inputs}
        before, self.text = self.text, amended(self._file, bare, _without_covered(self._additions, named))
        source = Source(self._file, self._options.cwd, Probe(), store=self._options.store)
        self.graph = manifest.load(source, self.text)
        return self.text != before


def _without_covered(additions: list[Addition], named: set[tuple[str, str]]) -> Iterator[Addition]:
    """Leaves out an entry such as "build/lib" of a list that has "build" too, unless a draft `named` it."""
    lists = defaultdict(set)
    for each in additions:
        if not is_target(each.entry):
            lists[each.key, each.key != "ignore" and each.target.name].add(each.entry)
    for each in additions:
        others = lists[each.key, each.key != "ignore" and each.target.name] - {each.entry}
        plain = (other for other in others if "**" not in each.entry or not is_wild(other))
        is_covered = each.key in ("inputs", "outputs", "ignore") and Patterns(plain).matches(each.entry)
        if not is_covered or (each.target.name, each.entry) in named:
            yield each


def _table(draft: Draft) -> str:
    run = quote(draft.run)
    if "\\" in run and draft.run.isprintable() and "'''" not in draft.run:  # a literal string reads better
        marks = "'''" if "'" in draft.run else "'"
        run = f"{marks}{draft.run}{marks}"
    lines = [f"[targets.{quote(draft.name)}]", *["test = true"] * draft.test]
    if draft.lock:
        files = ", ".join(map(quote, draft.lock))
        lines += ["network = true", f"lock = {files if len(draft.lock) == 1 else f'[{files}]'}"]
    lines.append(f"run = {run}")
    if draft.env:
        lines.append(
            f"env = {{ {', '.join(f'{name} = {quote(value)}' for name, value in draft.env.items())} }}"
        )
    return "\n".join(["", *lines, ""])


def _known(graph: Graph, draft: Draft) -> Iterator[Addition]:
    """What needs no run: the draft's lists, the caches of the tools that it names, and their toolchains."""
    target = graph.targets[draft.name]
    words = {os.path.basename(word) for word in re.findall(r"[\w./-]+", draft.run)}
    caches = [cache.folder for tool, cache in _TOOL_CACHES.items() if tool in words and not draft.lock]
    lists = {"inputs": draft.inputs, "outputs": draft.outputs, "tool-caches": caches, "ignore": draft.ignore}
    lists |= {"pass-env": draft.pass_env, "paths": draft.host_paths}
    yield from (Addition(target, key, entry) for key, entries in lists.items() for entry in entries)
    yield from for_programs(graph, target, programs_of(target))


def _caches_used(target: Target, run: Resolution, amender: Amender) -> list[Addition]:
    footprint = amender.footprints.get(target.name)
    touched = {*run.written, *(footprint.opened if footprint else ())}
    return [
        Addition(target, "tool-caches", each.folder) for each in _TOOL_CACHES.values() if each.sign in touched
    ]


async def _round(draft: _Manifest, options: Options, events: Events) -> tuple[Report, bool]:
    """Run the targets and amend the draft. It is not complete if what was added changes how they run."""
    graph = draft.graph
    report = account.blank(graph, options)
    async with (
        build.open_sandbox(graph, options, Probe(), []) as (store, pool),
        build.coordinate(graph, options, store, pool, events, report.warnings) as (coordinator, _),
    ):
        # A download is built, and so kept for the next round and for the first real build.
        await coordinator.build([name for name, target in graph.targets.items() if target.lock])
        downloads = dict(coordinator.done)
        if draft.add([each for run in downloads.values() for each in _wanted_by_download(run)]):
            return report, False
        if not all(run.tree for run in downloads.values()):
            coordinator.account.fill(report, downloads)
            return report, True
        others = (target for target in graph.targets.values() if not target.lock)
        runs = {target.name: await run_and_discard(coordinator, target, ()) for target in others}
        amender = Amender(graph, coordinator, runs, is_new=True)
        settings = amender.never_served()
        for name, run in runs.items():
            settings += for_programs(graph, run.target, _sought_programs(coordinator, run))
            settings += _caches_used(graph.targets[name], run, amender)
        if is_complete := not draft.add(settings):
            draft.add(await _project_additions(draft, amender))
            for run in downloads.values():
                if lost := _lost_by_download(run):
                    problem = f"{run.target.name} wrote {some(lost)}, which it does not keep"
                    events.message(None, f"note: {problem}; add to its outputs what other targets need")
        coordinator.account.fill(report, downloads | amender.runs)
        return report, is_complete


def _wanted_by_download(run: Resolution) -> list[Addition]:
    """The project's files that it lacked. None of the host's is added, since it could send them away."""
    violations = run.trace.violations if run.trace else ()
    paths = (each.path for each in violations if each.kind == UNDECLARED)
    return [Addition(run.target, "inputs", as_written(run.target, escape(path))) for path in paths]


def _lost_by_download(run: Resolution) -> list[str]:
    """The new files that it wrote outside its outputs, as a local package's compiled extension may be."""
    written = run.trace.writes if run.trace else ()
    is_input = Patterns(each for each in run.target.inputs if each != EVERYTHING).matches
    return [
        path for path in written if kinds.is_result(path) and not (is_input(path) or kinds.build_folder(path))
    ]


def _sought_programs(coordinator: Coordinator, run: Resolution) -> list[str]:
    """Those that the run sought on the system's PATH, if it has none or the version may matter."""
    sought, name = set(), run.trace.host if run.trace else ""
    while name and (host := coordinator.folders.store.trace(HostSet, name)):
        sought |= {below(fact.path, SYSTEM_PATH[0]) or "" for fact in host.facts}
        name = host.parent
    system = os.pathsep.join(SYSTEM_PATH)
    return [
        each for each in sorted(sought - {""}) if each in VERSIONED or not shutil.which(each, path=system)
    ]


async def _project_additions(draft: _Manifest, amender: Amender) -> list[Addition]:
    hiding = await amender.leftovers(no_reruns=[each.name for each in draft.drafts if not each.is_arbitrary])
    additions = await amender.inputs()
    absent = Patterns(each.entry for each in hiding)
    kept = []
    for target in draft.graph.targets.values():
        if target.lock:
            continue
        outputs, scratch = (
            _products(target, amender, absent) if target.name in amender.footprints else ([], [])
        )
        for key, patterns in (("outputs", outputs), ("ignore", scratch)):
            additions += (Addition(target, key, as_written(target, pattern)) for pattern in patterns)
        kept.append(Patterns([*target.outputs, *target.tool_caches, *outputs]))
    # What every target has among its outputs or its tool caches is hidden already.
    return additions + [each for each in hiding if not all(own.matches(each.entry) for own in kept)]


def _products(target: Target, amender: Amender, absent: Patterns) -> tuple[list[str], list[str]]:
    """Patterns for what the run wrote: those for `outputs`, and those for `ignore`.

    The run is known to do without the folders that `absent` matches.
    """
    project = amender.project
    caches = [cache for cache in _TOOL_CACHES.values() if cache.folder in target.tool_caches]
    given = (pattern for each in target.input_targets for pattern in each.outputs)
    is_settled, used = Patterns([*given, *target.outputs]).matches, amender.footprints[target.name].used
    written, result_folders = set(), set()
    for path in sorted(made_by(amender.runs[target.name])):
        if cache := next((each for each in caches if below(path, each.folder)), None):
            if re.fullmatch(cache.results, path) and not target.test:
                result_folders.add(escape(os.path.dirname(path)))
        elif not (is_settled(path) or path in used or kinds.is_exempt(project, path)):
            written.add(path)
    # The files directly in such a folder, so that a new program is among them.
    outputs = [each.format(folder) for folder in sorted(result_folders) for each in _FILES_IN]

    def is_standing(folder: str) -> bool:
        return not absent.matches(folder) and os.path.isdir(join(project.layout.root, folder))

    sources = amender.tracked.union(*(each.used for each in amender.footprints.values()))
    made = Made(project, "", written, sources, is_standing)
    if not (target.test or target.outputs):
        results = list(filter(kinds.is_result, written))
        if not (results or outputs or "HERMETIC_OUT" in target.command[-1]):  # as with `cc -c`
            results = [path for path in written if not kinds.scratch_folder(path)]
        outputs += made.patterns(results)
    is_output = Patterns(outputs).matches
    return outputs, made.patterns(path for path in written - sources if not is_output(path))
