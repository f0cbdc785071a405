"""What to change in the manifest, for each violation and finding."""

import os
import re
from collections.abc import Mapping

from hermetic import report
from hermetic.graph import Graph, Target
from hermetic.manifest import kinds
from hermetic.manifest.toml_tables import quote
from hermetic.probe import Probe
from hermetic.report import Violation
from hermetic.store.traces import Shallow
from paths import below, escape, join
from sandbox.rules.view import ProjectView

_NOT_UTF8 = re.compile("[\udc80-\udcff]")


def as_written(target: Target, pattern: str) -> str:
    """A pattern from the root, as it stands in the manifest that defines `target`.

    TOML cannot hold a byte that is not UTF-8, so `?` takes its place.
    """
    if target.module:
        relative = os.path.relpath(f"/{pattern}", f"/{escape(target.module)}")
        pattern = "./" * relative.startswith("!") + relative + "/" * pattern.endswith("/")
    return _NOT_UTF8.sub("?", pattern)


def advise(root: str, probe: Probe, target: Target, kind: str, path: str, maker: str | None) -> str:
    """The advice that one path allows. `refine` knows the whole run."""
    name = target.group or target.name
    if kind == report.MISSING_EDGE and maker:
        return f"add {quote(maker)} to deps of {name}"
    if kind == report.UNDECLARED_HOST_READ:
        inside = below(path, root)
        if inside is None:
            return f"add {quote(path)} to [host] paths"
        entry = _entry(target, escape(inside))
        return f"read it under /workspace, not by the checkout's own path, with {entry} in inputs of {name}"
    if kind == report.UNDECLARED_WRITE:
        return _for_write(root, probe, target, path)
    if kind == report.UNUSED_INPUT:
        if path in target.inputs:
            return f"remove {_entry(target, path)} from inputs of {name}"
        return f"narrow inputs of {name}, or add {quote('!' + as_written(target, escape(path)))} to them"
    return f"add {_entry(target, escape(path))} to inputs of {name}"


def _entry(target: Target, pattern: str) -> str:
    return quote(as_written(target, pattern))


def _for_write(root: str, probe: Probe, target: Target, path: str) -> str:
    """The files of one folder get one sentence, and those that a tool writes for itself get none."""
    if kinds.scratch_folder(path):
        return ""
    new = (folder for folder in kinds.folders_of(path) if not probe.lstat(join(root, folder)))
    if folder := kinds.build_folder(path) or next(new, None):
        pattern = escape(folder)
    elif kinds.looks_made(path) and (suffix := kinds.suffix_of(path)):
        pattern = join(escape(os.path.dirname(path)), f"*{escape(suffix)}")
    else:
        pattern = escape(path)
    name = target.group or target.name
    return f"add {_entry(target, pattern)} to outputs of {name} to keep it, or to ignore if it is scratch"


def refine(
    graph: Graph, project: ProjectView, traces: Mapping[str, Shallow | None], violations: list[Violation]
) -> list[Violation]:
    """Give each undeclared read the entry that `audit --fix` would write for it."""
    from hermetic.manifest import footprint, inputs
    from hermetic.manifest.toolchains import Toolchains

    def declaration(name: str) -> str:
        return graph.targets[name].group or name

    faulty = {declaration(violation.target) for violation in violations}
    theirs = {name: trace for name, trace in traces.items() if declaration(name) in faulty}
    footprints = footprint.footprints(graph, project, theirs, violations)
    chosen = {name: inputs.choose(project, each) for name, each in footprints.items()}
    toolchains = Toolchains(graph.root, Probe())

    def fix(violation: Violation) -> str:
        name, path = declaration(violation.target), violation.path
        if violation.kind == report.UNDECLARED_HOST_READ and below(path, graph.root) is None:
            return f"add {quote(toolchains.entry_for(path, graph.host_paths))} to [host] paths"
        if violation.kind != report.UNDECLARED_READ:
            return violation.fix
        target = graph.targets[violation.target]
        if path in footprints[name].written and (path not in chosen[name] or kinds.looks_made(path)):
            return f"add {_entry(target, escape(path))} to ignore: it is an old product of {name}"
        advice = f"add {_entry(target, chosen[name][path])} to inputs of {name}"
        if kinds.looks_made(path) and not kinds.installed_in(project, path):
            advice += "; but if the recipe makes this file, add it to ignore"
        return advice

    return [violation._replace(fix=fix(violation)) for violation in violations]
