"""Which of make's variables a recipe line gets in the sandbox. All that it gets are in its cache key."""

import os
import re
from collections.abc import Container, Mapping
from contextlib import suppress

from hermetic.frontends.make.conventions import programs

_NEVER = re.compile(r"HERMETIC_MAKE\w*|MAKEFILES|MAKE_TERM\w+|M(?:AKE)?FLAGS|TMPDIR|(?:OLD)?PWD|SHLVL|_")
_ONLY_IF_NAMED = frozenset(
    ("MAKELEVEL", "MAKEOVERRIDES", "MAKE_RESTARTS", "MAKEFILE_LIST", "DESTDIR", "SHELL")
)
_PERSONAL = frozenset(("HOME", "LANG", "LOGNAME", "USER", "TERM"))
_LARGEST_SCRIPT = 128 << 10  # bytes
# make exports these when they are set on its command line, but they reach the tools below only as
# arguments. Keeping them from those tools spares a compile when LDFLAGS changes.
_FOR_MAKE = re.compile(r"\w*FLAGS|LDLIBS|LIBS|CC|CXX|V|VERBOSE|PREFIX|prefix")
_PLAIN_TOOL = re.compile(
    r"(?:[\w.]+-)*(?:cc|gcc|[cg]\+\+|clang(?:\+\+)?|as|ld|ar|ranlib|strip)(?:-[\d.]+)?"
    r"|cat|cd|chmod|cmp|cp|cut|echo|grep|head|ln|mkdir|mv|printf|rm|sed|sort|tail|test|touch|tr|true|wc|[:>[]"
)


def for_line(line: str, cwd: str, env: Mapping[str, str], passed: Container[str]) -> dict[str, str]:
    """What make has added to our environment, what the line or its scripts name, and what is `passed`."""
    named = set(re.findall(r"\$\{?(\w+)", line))
    plain = all(map(_PLAIN_TOOL.fullmatch, programs(line)))
    in_scripts = set() if plain else _named_in_scripts(line, cwd)

    def is_wanted(name: str) -> bool:
        if _NEVER.fullmatch(name):
            return False
        if name in named:
            return True
        if name in _ONLY_IF_NAMED or (plain and _FOR_MAKE.fullmatch(name)):
            return False
        return name in passed or name in in_scripts or env[name] != os.environ.get(name)

    return {name: value for name, value in env.items() if is_wanted(name)}


def _named_in_scripts(line: str, cwd: str) -> set[str]:
    """As $NAME or "NAME", in the small text files that the line names."""
    names: set[str] = set()
    for word in set(re.findall(r"[\w./+-]+", line)):
        with suppress(OSError):
            file = os.path.join(cwd, word)
            if os.path.isfile(file) and os.path.getsize(file) <= _LARGEST_SCRIPT:
                with open(file, encoding="latin-1") as stream:
                    text = stream.read()
                names.update(() if "\0" in text else re.findall(r"""[$"'{]([A-Z]\w*)""", text))
    return names - _PERSONAL
