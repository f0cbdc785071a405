"""A dyndep file: the outputs and inputs of edges that a scanner finds only during the build."""

import re

from hermetic.errors import FileError
from hermetic.ninja.file.syntax import NinjaError, canonical, logical_lines, template, words

_VERSION = re.compile(r"ninja_dyndep_version *= *1(?:\.0+(?:\.\S*)?)? *")
_RESTAT = re.compile(r" +restat *=.*", re.DOTALL)

Statement = tuple[str, tuple[str, ...], tuple[str, ...]]  # an edge's output, its new outputs, its new inputs


def parse(file: str, text: str) -> list[Statement]:
    """`restat` is allowed and dropped, since a rerun always depends on what really changed."""
    lines = logical_lines(text.replace("\r\n", "\n"))
    number, first = next(lines, (1, ""))
    statements: dict[str, Statement] = {}
    try:
        if not _VERSION.fullmatch(first.replace("$\n", "")):
            raise NinjaError('a dyndep file starts with "ninja_dyndep_version = 1"')
        for number, line in lines:  # noqa: B007
            if not (statements and _RESTAT.fullmatch(line)):
                statement = _statement(line)
                if statements.setdefault(statement[0], statement) is not statement:
                    raise NinjaError(f"a second statement for {statement[0]}; merge the two")
    except NinjaError as error:
        raise FileError(file, number, str(error)) from None
    return list(statements.values())


def _statement(line: str) -> Statement:
    parts = words(line)
    colon = parts.index(":") if parts.count(":") == 1 else 0
    outputs, inputs = parts[2:colon], parts[colon + 2 :]
    if (
        colon < 2
        or (parts[0], *(word.removesuffix("$\n") for word in parts[colon + 1 : colon + 2]))
        != ("build", "dyndep")
        or any(group and group[0] != "|" for group in (outputs, inputs))
        or any(word[0] == "|" for word in (parts[1], *outputs[1:], *inputs[1:]))
    ):
        raise NinjaError('expected "build OUTPUT | MORE OUTPUTS: dyndep | MORE INPUTS"')
    return _path(parts[1]), tuple(map(_path, outputs[1:])), tuple(map(_path, inputs[1:]))


def _path(word: str) -> str:
    if path := "".join(template(word)[::2]):  # the file can define no variable, so each is empty
        return canonical(path)
    raise NinjaError(f"the path {word} is empty; a dyndep file has no variables")
