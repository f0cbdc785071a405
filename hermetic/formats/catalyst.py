"""catalyst.build: definitions and five types of step, one a line, with `|` between the fields."""

import os
import re
import shlex
from dataclasses import dataclass

from hermetic import limits
from hermetic.boundary.host import host_advice
from hermetic.errors import FileError, did_you_mean
from hermetic.ninja.driver import PRIVATE_NINJA, NinjaDriver, own_words
from hermetic.ninja.file import parser
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.syntax import NinjaError, escaped
from hermetic.ninja.loading import in_memory
from hermetic.options import Options
from hermetic.probe import digest_of
from hermetic.report import UNDECLARED_HOST_READ, UNDECLARED_WRITE, UNUSED_INPUT
from hermetic.source import Source, read_text
from hermetic.steps.step import Step
from hermetic.steps.workspace import Workspace

_TYPES = ("cc", "cxx", "ld", "ar", "sld")
_DEFAULT_TOOLS = {"cc": "cc", "cxx": "c++", "archiver": "ar"}
_MOST_INLINE_INPUTS = 50
_NAME = "catalyst.ninja"  # ninja is given our text in place of this file
_RULES = """\
rule step
  command = $words
rule link
  command = $words
  rspfile = $file
  rspfile_content = $in_newline
"""


@dataclass(frozen=True, slots=True)
class _Line:
    number: int
    type: str
    inputs: list[str]
    unlisted: list[str]  # the inputs marked with "!", which stay off the command line
    output: str
    extra: list[str]


def translate(file: str, text: str, folder: str) -> tuple[NinjaFile, str]:
    """The steps as edges that keep their own places, and the text from which ninja builds them."""
    definitions: dict[str, list[str]] = {}
    lines = []
    for number, row in enumerate(text.split("\n"), 1):
        if not row.strip() or row.startswith("#"):
            continue
        first, *fields = (field.strip() for field in row.split("|", 2 if _is_definition(row) else 3))
        try:
            if first != "DEF":
                lines.append(_step_line(number, first, fields))
            elif len(fields) == 2:
                definitions.setdefault(fields[0], _split(fields[1]))
            else:
                raise ValueError('expected "DEF|NAME|VALUE"; an empty value keeps its "|"')
        except ValueError as error:
            raise FileError(file, number, str(error)) from None
    parsed, statements = NinjaFile(file, folder), []
    for line in lines:
        statements.append(_statement(line, definitions))
        try:
            edge = parser.parse(file, _RULES + statements[-1], folder, str, lambda _: None).edges[0]
            edge.line = line.number
            parsed.add(edge)
        except NinjaError as error:
            raise FileError(file, line.number, str(error)) from None
    # ninja refuses what g++ writes in a depfile about modules. A step's record has its headers anyway.
    return parsed, _RULES + re.sub(r"(?m)^  depfile = .*\n", "", "".join(statements))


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


def _statement(line: _Line, definitions: dict[str, list[str]]) -> str:
    def words(name: str) -> list[str]:
        return definitions.get(name, [])

    def tool(name: str) -> list[str]:
        return words(name) or (tool("cxx") if name == "linker" else [_DEFAULT_TOOLS[name]])

    inputs, output = line.inputs, line.output
    needs, bindings = " ".join([*map(escaped, inputs), "|", *map(escaped, line.unlisted)]), {}
    if line.type in ("cc", "cxx"):
        bindings["depfile"] = f"{output}.d"
        flags = words("cflags" if line.type == "cc" else "cxxflags")
        command = [*tool(line.type), *flags, "-MMD", "-MT", output, "-MF", f"{output}.d", "-c", *inputs]
        command += "-o", output
    elif line.type == "ar":
        command = [*tool("archiver"), "rcs", output, *inputs]
    else:
        if line.type == "ld" and len(inputs) > _MOST_INLINE_INPUTS:
            bindings = {"file": f"{output}.rsp"}
            inputs = [f"@{output}.rsp"]
        shared = ["-shared"] if line.type == "sld" else []
        flags = [*words("ldflags"), *words("ldlibs")]
        command = [*tool("linker"), *shared, *inputs, "-o", output, *flags]
    bindings["words"] = shlex.join((*command, *line.extra))
    values = "".join(f"  {name} = {value.replace('$', '$$')}\n" for name, value in bindings.items())
    return f"build {escaped(output)}: {'link' if 'file' in bindings else 'step'} {needs}\n{values}"


class CatalystDriver(NinjaDriver):
    """Ninja runs the steps. It keeps its logs in the store, so that the project gains no file."""

    format = "catalyst"

    def __init__(self, source: Source, options: Options) -> None:
        folder = os.path.realpath(source.cwd)
        text = read_text(source.probe, source.file, limits.IMPORTED_FILE_BYTES)
        self._parsed, self._text = translate(source.file, text, folder)
        self._copies: dict[str, str] = {}
        first, *words = own_words(options, _NAME)
        super().__init__(
            source,
            PRIVATE_NINJA,
            [first, *words[:1], "-dkeeprsp", *words[1:]],
            folder,
            source.file,
            folder,
            [],
        )
        self.ask_for(options.targets, source.cwd)

    def _load(self) -> tuple[NinjaFile, dict[str, str]]:
        return self._parsed, self._copies

    def attach(self, workspace: Workspace) -> None:
        super().attach(workspace)
        logs = f"{workspace.store.root}/build/catalyst/{digest_of(os.fsencode(self.folder))}"
        self._parsed.top.values["builddir"] = logs
        self._copies[_NAME] = in_memory(f"builddir = {escaped(logs)}\n{self._text}")
        if not workspace.options.plan:
            with workspace.writing():
                os.makedirs(logs, exist_ok=True)

    def advice(self, step: Step, kind: str, path: str, maker: Step | None) -> str:
        if kind == UNDECLARED_HOST_READ:
            return host_advice(path)
        spelled = os.path.relpath(path, self.folder)
        if kind == UNUSED_INPUT:
            return f'remove "{spelled}" from the inputs of {step.name}'
        if kind == UNDECLARED_WRITE:
            return f'a step has one output, so let whatever reads "{spelled}" list "!{step.name}"'
        fix = f'add "!{maker.name if maker else spelled}" to the inputs of {step.name}'
        return f"{fix}, so that it waits for that step" if maker else fix
