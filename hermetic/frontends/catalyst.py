"""catalyst.build: definitions and five types of step, one a line, with `|` between the fields."""

import os
import re
from dataclasses import dataclass

from hermetic.errors import FileError
from hermetic.frontends.imported.advice import host_advice
from hermetic.frontends.imported.steps import Step, assemble
from hermetic.frontends.reading.source import Source
from hermetic.errors import did_you_mean
from hermetic.graph import Graph, Target
from hermetic.report import UNDECLARED_HOST_READ, UNDECLARED_WRITE, UNUSED_INPUT

_TYPES = ("cc", "cxx", "ld", "ar", "sld")
_DEFAULT_TOOLS = {"cc": "cc", "cxx": "c++", "archiver": "ar"}
_MOST_INLINE_INPUTS = 50


@dataclass(frozen=True, slots=True)
class _Line:
    number: int
    type: str
    inputs: list[str]
    unlisted: list[str]  # the inputs marked with "!", which stay off the command line
    output: str
    extra: list[str]


def load(source: Source, text: str) -> Graph:
    definitions: dict[str, list[str]] = {}
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.startswith("#"):
            continue
        first, *fields = (field.strip() for field in line.split("|", 2 if _is_definition(line) else 3))
        try:
            if first != "DEF":
                lines.append(_step_line(number, first, fields))
            elif len(fields) == 2:
                definitions.setdefault(fields[0], _split(fields[1]))
            else:
                raise ValueError('expected "DEF|NAME|VALUE"; an empty value keeps its "|"')
        except ValueError as error:
            raise FileError(source.file, number, str(error)) from None
    folder = source.probe.realpath(source.cwd)
    steps = [_step(source.file, line, definitions) for line in lines]
    advice = _Advice(folder)
    graph = assemble(source, "catalyst", folder, steps, advice)
    advice.root = graph.root
    return graph


def _is_definition(line: str) -> bool:
    return line.partition("|")[0].strip() == "DEF"


def _split(value: str) -> list[str]:
    """There is no shell, so quotes are part of a word."""
    return re.findall(r"[^ \t]+", value)


def _step_line(number: int, type: str, fields: list[str]) -> _Line:
    if not fields:
        raise ValueError('expected "TYPE|INPUTS|OUTPUT" or "DEF|NAME|VALUE"; a comment has "#" in column 1')
    if type not in _TYPES:
        hint = "; did you mean DEF?" if type.upper() == "DEF" else did_you_mean(type.lower(), _TYPES)
        raise ValueError(f"unknown step type {type[:40]!r}: the types are {', '.join(_TYPES)}{hint}")
    if len(fields) < 2 or not fields[1]:
        raise ValueError(f'this step has no output; write "{type}|INPUTS|OUTPUT"')
    key, _, flags = (fields[2] if len(fields) > 2 else "").partition("=")
    if key.strip() != "extra" and (key or flags):
        raise ValueError('a fourth field must be "extra = FLAGS"')
    paths = [path for each in fields[0].split(",") if (path := each.strip()).lstrip("!")]
    inputs = [path for path in paths if not path.startswith("!")]
    if not inputs and type != "ar":
        raise ValueError(f'this step has no input for its command; write "{type}|INPUTS|OUTPUT"')
    unlisted = [path[1:] for path in paths if path.startswith("!")]
    return _Line(number, type, inputs, unlisted, fields[1], _split(flags))


def _step(file: str, line: _Line, definitions: dict[str, list[str]]) -> Step:
    def words(name: str) -> list[str]:
        return definitions.get(name, [])

    def tool(name: str) -> list[str]:
        return words(name) or (tool("cxx") if name == "linker" else [_DEFAULT_TOOLS[name]])

    inputs, output = line.inputs, line.output
    step = Step(file, line.number, [output], inputs + line.unlisted)
    if line.type in ("cc", "cxx"):
        step.depfile = f"{output}.d"
        flags = words("cflags" if line.type == "cc" else "cxxflags")
        command = [*tool(line.type), *flags, "-MMD", "-MT", output, "-MF", step.depfile, "-c", *inputs]
        command += "-o", output
    elif line.type == "ar":
        command = [*tool("archiver"), "rcs", output, *inputs]
    else:
        if line.type == "ld" and len(inputs) > _MOST_INLINE_INPUTS:
            escaped = (re.sub(r"""[\s'"\\]""", r"\\\g<0>", path) for path in inputs)
            step.files = {f"{output}.rsp": "".join(f"{path}\n" for path in escaped)}
            step.outputs.append(f"{output}.rsp")
            inputs = [f"@{output}.rsp"]
        shared = ["-shared"] if line.type == "sld" else []
        flags = [*words("ldflags"), *words("ldlibs")]
        command = [*tool("linker"), *shared, *inputs, "-o", output, *flags]
    step.command = (*command, *line.extra)
    return step


class _Advice:
    root = "/"

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def __call__(self, target: Target, kind: str, path: str, maker: str | None) -> str:
        if kind == UNDECLARED_HOST_READ:
            return host_advice(path)
        spelled = os.path.relpath(os.path.join(self.root, path), self._folder)
        if kind == UNUSED_INPUT:
            return f'remove "{spelled}" from the inputs of {target.name}'
        if kind == UNDECLARED_WRITE:
            return f'a step has one output, so let whatever reads "{spelled}" list "!{target.name}"'
        fix = f'add "!{maker or spelled}" to the inputs of {target.name}'
        return f"{fix}, so that it waits for that step" if maker else fix
