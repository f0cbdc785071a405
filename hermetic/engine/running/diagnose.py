"""Say why a run failed, where its exit status would mislead."""

import os
import re
import shutil
import signal
from collections.abc import Iterable

from hermetic.graph import Graph, Target
from hermetic.store.traces import Shallow
from paths import join
from sandbox import Outcome
from sandbox.rules.shown import UNDECLARED

_UNSTARTED = "hermetic: cannot run "
_NOT_FOUND = re.compile(rf"^{_UNSTARTED}(.+): No such file|: ([^\s:]+): (?:command )?not found$", re.M)
_DENIED = re.compile(r": ([^\s:]+): Permission denied$", re.M)
_CR_AS_OPTION = re.compile(r"Illegal option -\r|-\r: invalid option")  # from `#!/bin/sh -e` with CRLF


def failure(graph: Graph, target: Target, outcome: Outcome) -> str:
    log = os.fsdecode(outcome.log[-4096:])
    unstarted = log.startswith(_UNSTARTED)
    if target.recipe and unstarted and (problem := _recipe_problem(graph.root, target.recipe)):
        return problem
    if outcome.status == 126 and (denied := _DENIED.search(log)):
        return f"{denied[1]} is not executable; run `chmod +x` on it"
    if unstarted or outcome.status in (126, 127) or _CR_AS_OPTION.search(log):
        scripts = (real for real, _, keyed in outcome.seen.reads.values() if keyed)
        if problem := _script_problem(graph.root, scripts) or _missing_program(log, graph):
            return problem
    if outcome.status - 128 in signal.Signals.__members__.values():
        return f"exit status {outcome.status} ({signal.Signals(outcome.status - 128).name})"
    return f"exit status {outcome.status}"


def hidden_cause(trace: Shallow, recording: bool) -> str:
    """The clause that opens a failure's message if files were hidden from the run."""
    hidden = [each.path for each in trace.violations if each.kind != UNDECLARED or not recording]
    if not hidden:
        return ""
    if len(hidden) == 1:
        return f"{hidden[0]} is not declared and was hidden from it; "
    return f"{hidden[0]} and {len(hidden) - 1} more are not declared and were hidden from it; "


def _recipe_problem(root: str, recipe: str) -> str | None:
    file = join(root, recipe)
    if not os.path.isfile(file):
        return f"the recipe {recipe} does not exist; create it, or correct `recipe`"
    if not os.stat(file).st_mode & 0o100:
        return f"the recipe {recipe} is not executable; run `chmod +x` on it"
    return None


def _script_problem(root: str, files: Iterable[str]) -> str | None:
    for file in files:
        try:
            with open(file, "rb") as script:
                first = script.readline(256)
        except OSError:
            continue
        name, words = os.path.relpath(file, root), os.fsdecode(first[2:]).split()
        if first.startswith(b"#!") and first.endswith(b"\r\n"):
            return f"{name} has CRLF line ends, so its #! line names no interpreter; save it with LF"
        if first.startswith(b"#!") and words:
            interpreter = words[1] if words[0].endswith("/env") and words[1:] else words[0]
            if not interpreter.startswith("-") and shutil.which(interpreter) is None:
                return f"the interpreter {interpreter} of {name} was not found; install it or correct #!"
    return None


def _missing_program(log: str, graph: Graph) -> str | None:
    for match in _NOT_FOUND.finditer(log):
        program = match[1] or match[2]
        if "/" not in program and (elsewhere := shutil.which(program)):
            folder = os.path.dirname(elsewhere)
            fix = f'add "{folder}" to [host] bin' if graph.file.endswith(".toml") else f"add --host {folder}"
            return f"the program {program} was not found on the sandbox's PATH; {fix}"
        return f"the program {program} was not found"
    return None
