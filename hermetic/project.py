"""Find the project that a command means, and its store."""

from hermetic import STORE_FOLDER, folders_above, frontends
from hermetic.errors import UsageError
from hermetic.frontends.reading.source import Source
from hermetic.graph import Graph
from hermetic.options import Options
from hermetic.probe import Probe
from sandbox import join


def find_manifest(cwd: str, probe: Probe) -> str:
    for folder in folders_above(cwd):
        if probe.lstat(file := join(folder, frontends.MANIFEST_NAME)):
            return file
    fix = "run `hermetic init`, or name a file with -f"
    raise UsageError(f"no {frontends.MANIFEST_NAME} in {cwd} or any folder above it; {fix}")


def source_of(options: Options, probe: Probe) -> Source:
    file = options.file or find_manifest(options.cwd, probe)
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


def load(options: Options, probe: Probe) -> Graph:
    return frontends.load(source_of(options, probe))


def store_of(graph: Graph, options: Options, probe: Probe) -> str:
    return probe.realpath(options.store or join(join(graph.root, graph.folders[0]), STORE_FOLDER))
