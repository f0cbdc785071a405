"""`-t TOOL`: answers from the build file alone, in the forms that ninja prints."""

import getopt
import json
import os
from collections.abc import Callable, Iterable, Iterator

from hermetic import limits
from hermetic.checkout import plain_ninja
from hermetic.checkout.staging import is_compiled
from hermetic.cli.ninja.arguments import Arguments
from hermetic.errors import UsageError
from hermetic.frontends import ninja
from hermetic.frontends.reading.source import read_text
from hermetic.graph import did_you_mean
from hermetic.ninjafile.edges import NinjaFile
from hermetic.ninjafile.scope import PHONY, Edge, quoted
from hermetic.probe import Probe
from sandbox import below

_ELSEWHERE = {
    "browse": "`hermetic audit --html FILE` draws the graph",
    "missingdeps": "`hermetic audit` finds those, and more",
}


def run(arguments: Arguments) -> int:
    name = arguments.tool
    if name == "list":
        print("hermetic-ninja tools:")
        print("\n".join(f"{name:>15}  {tool.__doc__}" for name, (tool, _) in _TOOLS.items()))
        return 0
    if name not in _TOOLS:
        hint = f"; {_ELSEWHERE[name]}" if name in _ELSEWHERE else did_you_mean(name, _TOOLS)
        raise UsageError(f"unknown tool '{name}'{hint or '; `-t list` names them'}")
    tool, letters = _TOOLS[name]
    try:
        options, words = getopt.gnu_getopt(arguments.words, letters)
    except getopt.GetoptError as error:
        takes = " ".join(f"-{letter}" for letter in letters) or "no option"
        raise UsageError(f"-t {name}: {error}; it takes {takes}") from None
    flags = {option[1] for option, _ in options}
    flags |= {
        letter
        for letter, given in zip("nvq", (arguments.dry_run, arguments.verbose, arguments.quiet), strict=True)
        if given
    }
    probe, path = Probe(), os.path.abspath(arguments.file)
    file = ninja.parse(probe, path, read_text(probe, path, limits.IMPORTED_FILE_BYTES), os.getcwd())
    for line in tool(file, flags, words):
        print(line)
    return 0


def _with_dyndeps(file: NinjaFile) -> None:
    for dyndep in {file.path(edge, "dyndep") for edge in file.edges}:
        if dyndep:
            plain_ninja.add_dyndeps(file, dyndep)


def _clean(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """remove outputs; the cache stays [-g] [-r RULE... | TARGET...]"""
    _with_dyndeps(file)
    edges: Iterable[Edge]
    if "r" in flags:
        if unknown := [word for word in words or [""] if word not in file.top.rules]:
            raise UsageError(f"-t clean -r takes the names of rules, and '{unknown[0]}' is none")
        edges = [edge for edge in file.edges if edge.rule.name in words]
    elif words:
        edges = file.closure(file.targets(words))
    else:
        edges = [edge for edge in file.edges if "g" in flags or not file.value(edge, "generator")]
    made = (
        (*edge.outputs, file.path(edge, "depfile"), file.path(edge, "rspfile"))
        for edge in edges
        if edge.rule is not PHONY
    )
    return _remove(file, (path for paths in made for path in paths if path), flags)


def _cleandead(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """remove the outputs of steps that are no longer in the build file"""
    from hermetic import project
    from hermetic.checkout.ninja_log import NinjaLog
    from hermetic.options import Options

    probe = Probe()
    graph = project.load(Options(file.folder, file=file.file, build_folder=file.folder), probe)
    _with_dyndeps(file)
    named = set(map(file.absolute, (*file.makers, *file.users)))
    dead = (os.path.join(graph.root, path) for path in NinjaLog(graph, probe).dead_outputs())
    return _remove(file, sorted(os.path.relpath(path) for path in dead if path not in named), flags)


def _remove(file: NinjaFile, paths: Iterable[str], flags: set[str]) -> Iterator[str]:
    present = []
    for path in filter(os.path.lexists, dict.fromkeys(paths)):
        # A step may update a file among the sources, such as a translation, that people edit too.
        if below(os.path.realpath(os.path.dirname(path)), file.folder) is not None or is_compiled(path):
            present.append(path)
        else:
            yield f"Keeping {path}, which lies outside the build folder and may hold your work."
    gone = present if "n" in flags else plain_ninja.remove(present)
    if flags & {"n", "v"}:
        yield from ("Cleaning...", *(f"Remove {path}" for path in gone), f"{len(gone)} files.")
    else:
        yield f"Cleaning... {len(gone)} files."


def _commands(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """the commands that build the targets; with -s, only the last [-s] [TARGET...]"""
    edges = file.closure(file.targets(words), (lambda _: ()) if "s" in flags else Edge.needs)
    return (file.command(edge) for edge in edges if edge.rule is not PHONY)


def _compdb(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """a JSON compilation database; -x expands response files [-x] [RULE...]"""
    return _database(file, flags, (edge for edge in file.edges if not words or edge.rule.name in words))


def _compdb_targets(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """the same for what the targets need [-x] TARGET..."""
    return _database(
        file, flags, (edge for edge in file.closure(file.targets(words)) if edge.rule is not PHONY)
    )


def _database(file: NinjaFile, flags: set[str], edges: Iterable[Edge]) -> Iterator[str]:
    def command(edge: Edge) -> str:
        if "x" in flags and (response_file := file.path(edge, "rspfile")):
            content = file.value(edge, "rspfile_content", for_shell=True).replace("\n", " ")
            return file.command(edge).replace(f"@{response_file}", content, 1)
        return file.command(edge)

    entries = [
        {"directory": file.folder, "command": command(edge), "file": edge.needs()[0], "output": edge.name}
        for edge in edges
        if edge.needs()
    ]
    yield json.dumps(entries, indent=2, ensure_ascii=False)


def _deps(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """what the compiler listed in each output's depfile [OUTPUT...]"""
    from hermetic.checkout.ninja_log import read_deps

    lists = read_deps(plain_ninja.read(os.path.join(file.top.value("builddir"), ".ninja_deps")))
    for output in file.targets(words) if words else filter(file.makers.get, lists):
        if output not in lists:
            yield f"{output}: deps not found"
            continue
        mtime, paths = lists[output]
        valid = os.path.exists(output) and os.stat(output).st_mtime_ns <= mtime
        yield f"{output}: #deps {len(paths)}, deps mtime {mtime} ({'VALID' if valid else 'STALE'})"
        yield from (*(f"    {path}" for path in paths), "")


def _graph(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """the graph, for graphviz [TARGET...]"""

    def name(text: str) -> str:
        return json.dumps(text, ensure_ascii=False)

    _with_dyndeps(file)
    yield 'digraph ninja {\nrankdir="LR"\nnode [shape=box]'
    for edge in file.closure(file.targets(words)):
        step = name(f"{edge.rule.name}: {edge.name}")
        yield f"{step} [label={name(edge.rule.name)}, shape=ellipse]"
        yield from (f"{name(path)} -> {step}" for path in edge.inputs)
        yield from (f"{name(path)} -> {step} [style=dotted]" for path in edge.order_only)
        yield from (f"{step} -> {name(path)}" for path in edge.outputs)
    yield "}"


def _inputs(file: NinjaFile, flags: set[str], words: list[str]) -> list[str]:
    """all that the targets are made from [TARGET...]"""
    edges = file.closure(file.targets(words))
    return sorted({quoted(path) for edge in edges if edge.rule is not PHONY for path in edge.needs()})


def _query(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """what makes a path, and what is made from it PATH..."""
    if not words:
        raise UsageError("-t query takes the path to ask about")
    _with_dyndeps(file)
    for path in file.targets(words):
        yield f"{path}:"
        if edge := file.makers.get(path):
            yield f"  input: {edge.rule.name}"
            for place, needed in enumerate(edge.needs()):
                mark = (
                    "" if place < len(edge.explicit_inputs) else "| " if place < len(edge.inputs) else "|| "
                )
                yield f"    {mark}{needed}"
            yield from _section("validations", edge.validations)
        yield "  outputs:"
        yield from (f"    {output}" for user in file.users.get(path, ()) for output in user.outputs)
        checked = [output for edge in file.edges if path in edge.validations for output in edge.outputs]
        yield from _section("validation for", checked)


def _section(title: str, paths: list[str]) -> list[str]:
    return [f"  {title}:", *(f"    {path}" for path in paths)] if paths else []


def _rules(file: NinjaFile, flags: set[str], words: list[str]) -> Iterator[str]:
    """the rules; with -d, their descriptions too [-d]"""
    for name, rule in sorted(file.top.rules.items()):
        parts = rule.bindings.get("description", ()) if "d" in flags else ()
        description = "".join(f"${{{part}}}" if place % 2 else part for place, part in enumerate(parts))
        yield f"{name}: {description}" if parts else name


def _targets(file: NinjaFile, flags: set[str], words: list[str]) -> Iterable[str]:
    """the targets [all | rule [RULE] | depth N]"""
    match words:
        case ["all", *_]:
            return (f"{path}: {edge.rule.name}" for path, edge in file.makers.items())
        case ["rule", rule, *_]:
            return sorted(path for path, edge in file.makers.items() if edge.rule.name == rule)
        case ["rule"]:
            return (path for edge in file.edges for path in edge.needs() if path not in file.makers)
        case [] | ["depth"]:
            return _tree(file, 1)
        case ["depth", depth, *_] if depth.isdecimal():
            return _tree(file, int(depth) or len(file.edges) + 1)
    raise UsageError("-t targets takes `all`, `rule [RULE]` or `depth N`")


def _tree(file: NinjaFile, depth: int) -> Iterator[str]:
    pending = [(path, 0) for path in reversed(file.roots())]
    while pending:
        path, level = pending.pop()
        edge = file.makers.get(path)
        yield "  " * level + (f"{path}: {edge.rule.name}" if edge else path)
        if edge and level + 1 < depth:
            pending += ((needed, level + 1) for needed in reversed(edge.needs()))


# Each tool, with the letters of its options. Its docstring is its line in `-t list`.
_TOOLS: dict[str, tuple[Callable[[NinjaFile, set[str], list[str]], Iterable[str]], str]] = {
    "clean": (_clean, "gr"),
    "cleandead": (_cleandead, ""),
    "commands": (_commands, "s"),
    "compdb": (_compdb, "x"),
    "compdb-targets": (_compdb_targets, "x"),
    "deps": (_deps, ""),
    "graph": (_graph, ""),
    "inputs": (_inputs, ""),
    "query": (_query, ""),
    "rules": (_rules, "d"),
    "targets": (_targets, ""),
}
