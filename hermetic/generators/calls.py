"""The calls in a CMakeLists.txt or a meson.build, with their literal words. Nothing is evaluated."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import dropwhile, takewhile

_CMAKE_TOKEN = re.compile(
    r"""\#\[(=*)\[.*?\]\1\] | \#[^\n]* | \[(=*)\[(?P<raw>.*?)\]\2\] | "(?P<quoted>(?:[^"\\]|\\.)*+)"
      | (?P<bracket>[()]) | (?P<word>(?:[^\s()"\#\\]|\\.)++)""",
    re.VERBOSE | re.DOTALL,
)
_MESON_TOKEN = re.compile(
    r"""\#[^\n]* | f?'''(?P<raw>.*?)''' | f?'(?P<quoted>(?:[^'\\\n]|\\.)*+)' | (?P<call>\w++)[ \t]*\(
      | (?P<keyword>\w++)\s*: | (?P<variable>\w++) | (?P<mark>[][(){},+])""",
    re.VERBOSE | re.DOTALL,
)
_CMAKE_KEYWORD = re.compile(r"COMMAND|DEPENDS|MAIN_DEPENDENCY|WORKING_DIRECTORY|COMMENT|VERBATIM|APPEND")
_UNKNOWN = "${}"  # stands for a Meson expression


@dataclass
class Call:
    file: str
    line: int
    name: str
    words: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)  # the words after OUTPUT or `output:`
    in_function: bool = False


def in_cmake(file: str, text: str) -> Iterator[Call]:
    call, depth, functions, line, seen = None, 0, 0, 1, 0
    for token in _CMAKE_TOKEN.finditer(text):
        if not token.lastgroup:
            continue
        value = token[token.lastgroup]
        if token.lastgroup == "bracket":
            depth = max(depth + (1 if value == "(" else -1), 0)
            if call and not depth:
                functions += (call.name in ("function", "macro")) - (call.name in ("endfunction", "endmacro"))
                after = list(dropwhile("OUTPUT".__ne__, call.words))[1:]
                call.outputs = list(takewhile(lambda word: not _CMAKE_KEYWORD.fullmatch(word), after))
                yield call
                call = None
        elif not depth:
            line, seen = line + text.count("\n", seen, token.start()), token.start()
            call = Call(file, line, value.lower(), in_function=functions > 0)
        elif call:
            call.words.append(value)


def in_meson(file: str, text: str) -> Iterator[Call]:
    brackets: list[Call | None] = []  # those that are open; None unless it is a call's
    keywords: dict[int, str] = {}  # by depth, the keyword of the argument that is being read
    line, seen, joined = 1, 0, False
    for token in _MESON_TOKEN.finditer(text):
        kind = token.lastgroup
        value = token[kind] if kind else ""
        if kind in ("raw", "quoted", "variable", "call"):
            word = value if kind in ("raw", "quoted") else _UNKNOWN
            for depth, call in enumerate(brackets, 1):
                lists = [call.words, call.outputs][: 1 + (keywords.get(depth) == "output")] if call else []
                for words in lists:
                    words.append(words.pop() + word if joined and words else word)
        if kind == "call":
            line, seen = line + text.count("\n", seen, token.start()), token.start()
            brackets.append(Call(file, line, value))
        elif kind == "keyword":
            keywords[len(brackets)] = value
        elif kind == "mark" and value in "([{":
            brackets.append(None)
        elif kind == "mark" and value in ")]}" and brackets:
            keywords.pop(len(brackets), None)
            if call := brackets.pop():
                yield call
        joined = kind == "mark" and value == "+"
