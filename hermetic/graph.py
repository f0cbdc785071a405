"""The one graph of targets that every front end produces."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hermetic import limits
from hermetic.errors import FileError, UsageError

OUT_FOLDER = "hermetic-out"
CONSOLE = "console"  # the pool whose steps run one at a time, with the user's terminal


@dataclass(frozen=True, slots=True)
class InPlace:
    """How a step of an imported build writes: at real paths in the project, not in $HERMETIC_OUT.

    Its tree holds all that it wrote. It sees every source, and the trees of all the steps that it has a
    path to. Paths are normalised and relative to the graph's root.
    """

    outputs: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()  # outputs that are whole folders; they start empty but for `files`
    files: Mapping[str, bytes] = field(default_factory=dict)  # there at the start; kept only in `folders`
    depfile: str | None = None  # what it lists after the run counts as declared
    keep_depfile: bool = True
    judged: bool = True  # False where the format declares no inputs, so that any source may be read
    pool: str | None = None
    restat: bool = False  # running it does not by itself make its dependants out of date
    spellings: tuple[str, ...] = ()  # its outputs as the build file names them
    outside: str | None = None  # why it cannot be sandboxed; it then runs in the real project, uncached
    dyndep: str | None = None  # a file, made by a dependency, that names more of its inputs and outputs

    def is_transient(self, path: str) -> bool:
        """Whether `path` is a depfile that the build's own tool would read and then delete."""
        return path == self.depfile and not self.keep_depfile and path not in self.outputs


class Dyndep(NamedTuple):
    """What a dyndep file adds to the step that makes `output`. Paths are spelled as in the build file."""

    output: str
    outputs: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Target:
    name: str
    file: str  # absolute; with `line`, where the target is defined
    line: int
    # With no command nothing runs: a `union` holds its dependencies' trees, and any other is an alias.
    command: tuple[str, ...] = ()
    union: bool = False
    recipe: str | None = None  # the workspace file that `command` starts; always granted
    cwd: str = ""  # relative to the root
    inputs: tuple[str, ...] = ()  # patterns relative to the root; plain paths for an `in_place` step
    implicit_inputs: tuple[str, ...] = ()  # plain paths, granted but never reported as unused
    deps: tuple[str, ...] = ()
    order_only: tuple[str, ...] = ()  # those of `deps` whose changes an imported build's own tool ignores
    item: str | None = None  # the `foreach` match; always granted
    group: str | None = None  # the `foreach` target that this run belongs to
    module: str = ""  # `Module.folder` of the manifest that defines it
    env: Mapping[str, str] = field(default_factory=dict)
    pass_env: tuple[str, ...] = ()
    config: Mapping[str, str] = field(default_factory=dict)  # all that `config-get` answers, -c included
    cache: bool = True
    timeout: float | None = None
    network: bool = False
    sha256: Mapping[str, str] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()  # patterns relative to the root; what it writes there joins its tree
    tool_caches: tuple[str, ...] = ()  # folders kept between runs: relative to the root, or starting with ~/
    home_links: Mapping[str, str] = field(default_factory=dict)  # path in the recipe's HOME -> host path
    main: str | None = None  # the path in its tree that `hermetic run` starts
    test: bool = False
    in_place: InPlace | None = None
    description: str = ""  # what the build file prints for it, in place of the command
    skip: str | None = None  # why it is reported as skipped; the build can still succeed
    fail: str | None = None  # why it fails without running


@dataclass(frozen=True, slots=True)
class Module:
    """A manifest, and the profile that it was given."""

    folder: str  # relative to the root; "" for the root's own
    name: str
    version: str = ""
    profile: Mapping[str, object] | None = None


@dataclass(frozen=True, slots=True)
class Remote:
    """Remote settings from a manifest. Flags and the environment override them."""

    cache: str | None = None
    exec: str | None = None
    instance: str | None = None
    upload: str | None = None
    platform: Mapping[str, str] | None = None  # None if the manifest does not set it


# (target, kind, path, the step that makes `path` if there is one) -> the sentence that says what to change
Advice = Callable[[Target, str, str, str | None], str]
# A target -> the absolute file and the line that the user wrote, where a generator wrote the build file
Origin = Callable[[Target], tuple[str, int] | None]
# (a dyndep file's absolute path, its text) -> its statements. Raises FileError.
DyndepParser = Callable[[str, str], list[Dyndep]]


@dataclass(slots=True)
class Graph:
    format: str  # "manifest", "ninja", "make", "catalyst" or "alp"
    file: str
    root: str  # absolute, with no link in it
    targets: dict[str, Target]
    default: tuple[str, ...]
    advice: Advice
    aliases: dict[str, str] = field(default_factory=dict)  # other names accepted on the command line
    # The parts of the root that are the project. Several only where sources and build folder share
    # nothing but a system folder such as / or /tmp; the store then lives in the first.
    folders: tuple[str, ...] = ("",)
    build_folder: str = ""  # where an imported build runs, relative to the root
    out_of_source: bool = False  # the build folder holds only what the generator and the steps wrote
    ninja_log: str | None = None  # the folder of .ninja_log and .ninja_deps, as seen from the build folder
    scaffold: tuple[str, ...] = ()  # folders that are there before any step runs, relative to the root
    generator_files: tuple[str, ...] = ()  # patterns; any step may read these without declaring them
    origin: Origin | None = None
    parse_dyndep: DyndepParser | None = None
    ignore: tuple[str, ...] = ()
    host_paths: tuple[str, ...] = ()  # absolute; added to the system's toolchain
    host_bin: tuple[str, ...] = ()
    pools: dict[str, int] = field(default_factory=dict)
    artefacts: dict[str, bytes] = field(default_factory=dict)  # written to the project before any run
    keep_going: bool = False  # as if -k were given
    output_dir: str | None = None  # absolute; the requested targets' outputs are copied there
    modules: tuple[Module, ...] = ()
    remote: Remote = Remote()
    summary: tuple[str, ...] = ()  # lines that --plan prints first
    warnings: tuple[str, ...] = ()
    refusal: str | None = None  # why it can be shown but not built

    @property
    def imported(self) -> bool:
        return self.format != "manifest"

    def is_generated(self, path: str) -> bool:
        """Whether `path` lies in a build folder that holds no sources."""
        return self.out_of_source and path.startswith(f"{self.build_folder}/")

    def select(self, names: Iterable[str]) -> list[str]:
        """The targets that a command line asks for."""
        return list(dict.fromkeys(self._named(name) for name in names)) or list(self.default)

    def _named(self, name: str) -> str:
        for spelling in (name, self.aliases.get(name), f"//{name}"):
            if spelling in self.targets:
                return spelling
        raise UsageError(f"{self.file} has no target {name}{did_you_mean(name, self.targets)}")

    def closure(self, names: Iterable[str]) -> list[str]:
        """`names` and all that they declare a path to, dependencies first. Refuses a cycle."""
        depth: dict[str, int] = {}
        trail: dict[str, Iterator[str]] = {}
        for start in names:
            if start not in depth:
                trail[start] = iter(self.targets[start].deps)
            while trail:
                target = self.targets[next(reversed(trail))]
                dep = next((dep for dep in trail[target.name] if dep not in depth), None)
                if dep in trail:
                    cycle = " -> ".join([*list(trail)[list(trail).index(dep) :], dep])
                    raise FileError(target.file, target.line, f"dependency cycle: {cycle}; remove one edge")
                if dep is not None:
                    trail[dep] = iter(self.targets[dep].deps)
                    continue
                trail.popitem()
                depth[target.name] = 1 + max((depth[dep] for dep in target.deps), default=0)
                if depth[target.name] > limits.GRAPH_DEPTH:
                    problem = f"{target.name} ends a chain of more than {limits.GRAPH_DEPTH:,} targets"
                    raise FileError(target.file, target.line, f"{problem}; merge some of its steps")
        return list(depth)


def link_name(target: str) -> str:
    """The name of a target's link in hermetic-out."""
    return target.removeprefix("//").replace("/", ".").replace(":", ".")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A clause that names the nearest known word, or nothing."""
    from difflib import get_close_matches

    return "".join(f"; did you mean {near}?" for near in get_close_matches(word, list(known), n=1))
