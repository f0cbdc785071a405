"""Declared inputs that no run looked at."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import chain, takewhile

from hermetic.engine.caching.requests import Sources
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.report import UNUSED_INPUT, Violation
from hermetic.store.traces import GLOB, SOURCE, Shallow
from paths import FOLDER, Patterns, is_wild, join, kind_of
from sandbox.rules.shown import LIST, READ
from sandbox.rules.view import ProjectView

_MOST_FILES = 20  # listed for one pattern


def unused_inputs(
    graph: Graph, project: ProjectView, sources: Sources, done: Mapping[str, Resolution]
) -> list[Violation]:
    """Find the inputs that no run used. The runs of a `foreach` share one list, so are judged together."""
    declarations: dict[str, list[Target]] = {}
    for target in graph.targets.values():
        if target.command and target.inputs:
            declarations.setdefault(target.group or target.name, []).append(target)
    judge = _Judge(project)
    findings = []
    for name, targets in declarations.items():
        runs = [done[target.name] for target in targets if target.name in done]
        traces = [run.trace for run in runs if run.trace and run.tree and run.trace.host]
        if len(traces) == len(targets):  # a run that failed, or was not watched, might have read anything
            for path, remark in judge.unused(targets[0], _Use(project, sources, traces)):
                fix = graph.advice(targets[0], UNUSED_INPUT, path, None)
                findings.append(Violation(name, UNUSED_INPUT, path, "", fix + remark))
    return findings


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


class _Use:
    """What some runs have made use of."""

    def __init__(self, project: ProjectView, sources: Sources, traces: list[Shallow]) -> None:
        self.paths: set[str] = set()  # read, found, found missing, or asked for
        listed, read_in = set(), set()
        for aspect, seen in {(fact.aspect, fact.path) for trace in traces for fact in trace.facts}:
            if (path := project.relative(seen)) is None:
                continue
            if aspect == LIST:
                listed.add(path)
            elif kind_of(project.disk.lstat(join(project.layout.root, path))) != FOLDER:
                self.paths.add(path)
                if aspect == READ:
                    read_in.add(_folder(path))
        answers = {SOURCE: sources.source, GLOB: sources.glob}
        for kind, key in {(request.kind, request.key) for trace in traces for request in trace.requests}:
            if kind in answers:
                self.paths.update(answers[kind](key).matches)
        # A run that lists a folder and opens nothing in it has used the names of its files.
        self.named_in = listed - read_in

    def covers(self, path: str) -> bool:
        return path in self.paths or _folder(path) in self.named_in

    def touches(self, patterns: Patterns) -> bool:
        return any(map(patterns.matches, chain(self.paths, self.named_in)))


class _Judge:
    def __init__(self, project: ProjectView) -> None:
        self._project = project
        self._root = project.layout.root
        self._matches = cache(self._find)  # many targets declare the same

    def unused(self, target: Target, use: _Use) -> Iterator[tuple[str, str]]:
        """Each entry of `inputs` that served nothing, or the spare files of one that did; and a remark."""
        said: set[str] = set()
        exclusions = [(index, entry) for index, entry in enumerate(target.inputs) if entry.startswith("!")]
        for index, pattern in enumerate(target.inputs):
            if pattern.startswith("!") or pattern == "." or pattern in use.paths or pattern in said:
                continue
            files = self._matches((pattern, *(entry for place, entry in exclusions if place > index)))
            spare = [path for path in files if not use.covers(path)]
            if len(spare) == len(files) and files != [pattern] and not use.touches(Patterns([pattern])):
                spare = [pattern]
            elif self._project.is_leftover(pattern):  # such as installed packages, which come as a whole
                spare = [path for path in spare if path == pattern]
            spare = [path for path in spare if path not in said]
            said.update(spare)
            for number, path in enumerate(spare[:_MOST_FILES], 1):
                more = len(spare) - number if number == _MOST_FILES else 0
                yield path, f" ({more:,} more files of {pattern} are unused too)" if more else ""

    def _find(self, patterns: tuple[str, ...]) -> list[str]:
        """The files of the first pattern, less the exclusions that follow it."""
        wanted = Patterns(patterns)
        names = (name for name in patterns[0].split("/") if name not in ("", "."))
        start = "/".join(takewhile(lambda name: not is_wild(name), names))
        kind = kind_of(self._project.disk.lstat(join(self._root, start)))
        if kind != FOLDER:
            return [start] if kind and wanted.matches(start) else []
        found = self._project.disk.find(self._root, wanted, self._project.ignored, start)
        return sorted(path for path, kind in found if kind != FOLDER)
