"""Find the project that a command means, and its store."""

import os

from hermetic import STORE_FOLDER, folders_above, frontends
from hermetic.errors import UsageError
from hermetic.graph import Graph
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.source import Source
from paths import join


def find_manifest(cwd: str, probe: Probe) -> str | None:
    files = (join(folder, frontends.MANIFEST_NAME) for folder in folders_above(cwd))
    return next(filter(probe.lstat, files), None)


def find_build_file(cwd: str, probe: Probe) -> str:
    """The nearest manifest; with none, this folder's build.ninja, else its makefile."""
    imported = (join(cwd, name) for name in ("build.ninja", *frontends.MAKEFILE_NAMES))
    if file := find_manifest(cwd, probe) or next(filter(probe.lstat, imported), None):
        return file
    problem = f"no {frontends.MANIFEST_NAME} in {cwd} or any folder above it, and no build.ninja or makefile"
    raise UsageError(f"{problem}; run `hermetic init`, or name a file with -f")


def source_of(options: Options, probe: Probe) -> Source:
    file = options.file or find_build_file(options.cwd, probe)
    return Source(
        file,
        options.cwd,
        probe,
        options.config,
        options.profile,
        options.root,
        options.host_paths,
        options.store,
        options.pass_env,
        options.targets,
    )


def is_observed(options: Options) -> bool:
    """Whether a plain tool builds it, so that its steps are observed and not sealed."""
    return frontends.format_in(source_of(options, Probe())) in frontends.OBSERVED


def load(options: Options, probe: Probe) -> Graph:
    """The graph, whose `default` is what this command builds when no target is named."""
    graph = frontends.load(source_of(options, probe))
    if options.tests:
        graph.default = _tests(graph)
        if not (graph.default or options.targets):
            raise UsageError(f"{graph.file} has no test; add `test = true` to a target, or name the targets")
    elif options.mode == "audit":
        graph.default = tuple(dict.fromkeys((*graph.default, *_tests(graph))))
    return graph


def _tests(graph: Graph) -> tuple[str, ...]:
    return tuple(name for name, target in graph.targets.items() if target.test and not target.group)


def store_of(graph: Graph, options: Options, probe: Probe) -> str:
    return probe.realpath(options.store or graph.store or join(graph.root, STORE_FOLDER))


def locate(options: Options, probe: Probe) -> tuple[str, str]:
    """The project's root and its store. A manifest is not read, so it may be broken."""
    file = options.file or find_build_file(options.cwd, probe)
    if os.path.basename(file) != frontends.MANIFEST_NAME:
        graph = load(options, probe)
        return graph.root, store_of(graph, options, probe)
    root = probe.realpath(os.path.dirname(file))
    return root, probe.realpath(options.store or join(root, STORE_FOLDER))
