"""Which targets of a graph a command line asks for, and the arguments that it gives them."""

import re
from dataclasses import replace

from hermetic.errors import UsageError
from hermetic.graph import Graph, Target
from hermetic.options import Options

ARGUMENTS_HINT = "a test's own arguments follow `--`, as in `hermetic test -- -k parse`"
_PATTERN = re.compile(r"(?://)?(?:(?P<folder>.*):\*|(?:(?P<top>.*)/)?\.\.\.)")


def requested(graph: Graph, options: Options) -> list[str]:
    """Like no target, a pattern gives `test` the tests, `audit` and `verify` all, and others the rest."""
    takes_all = options.mode == "audit" or options.reruns
    wanted = {True} if options.tests else {True, False} if takes_all else {False}
    if options.reruns and not options.targets:
        tests = (name for name, target in graph.targets.items() if target.test and not target.group)
        return graph.select([*graph.default, *tests])
    names = [name for word in options.targets for name in expand(graph, word, wanted)]
    try:
        return graph.select(names)
    except UsageError as error:
        if options.tests and graph.format == "manifest" and not options.arguments:
            raise UsageError(f"{error} ({ARGUMENTS_HINT})") from None
        raise


def expand(graph: Graph, word: str, tests: set[bool]) -> list[str]:
    """The targets that `word` matches if it is a pattern, and whose `test` is among `tests`."""
    pattern = _PATTERN.fullmatch(word)
    if pattern is None or word in graph.targets or f"//{word}" in graph.targets:
        return [word]
    matches = [each for each in graph.targets.values() if not each.group and _matches(pattern, each.name)]
    if names := [each.name for each in matches if each.test in tests]:
        return names
    if not matches:
        raise UsageError(f"{word} matches no target of {graph.file}; `hermetic targets` lists them")
    problem, command = ("no test", "build") if True in tests else ("only tests", "test")
    raise UsageError(f"{word} matches {problem} in {graph.file}; give it to `hermetic {command}`")


def _matches(pattern: re.Match[str], name: str) -> bool:
    if pattern["folder"]:
        return name.startswith(f"//{pattern['folder']}:")
    if pattern["folder"] == "":  # the root's own
        return re.fullmatch(r"//[^/:]*", name) is not None
    return not pattern["top"] or name.startswith((f"//{pattern['top']}:", f"//{pattern['top']}/"))


def with_arguments(graph: Graph, names: list[str], arguments: tuple[str, ...]) -> Graph:
    """The graph, with `arguments` on the commands of these targets. Their dependencies get none.

    A target that runs nothing passes them on: a `foreach` to its runs, and an alias to the tests in it.
    """
    if not arguments:
        return graph
    changed: dict[str, Target] = {}
    pending = list(names)
    while pending:
        target = graph.targets[pending.pop()]
        if target.name in changed:
            continue
        if target.command:
            shell_name = () if target.recipe else target.command[:1]  # `sh -c` takes $0 first
            target = replace(target, command=(*target.command, *shell_name, *arguments))
        else:
            deps = (graph.targets[dep] for dep in target.deps)
            pending += (dep.name for dep in deps if target.union or dep.test or not dep.command)
        changed[target.name] = target
    return replace(graph, targets=graph.targets | changed)
