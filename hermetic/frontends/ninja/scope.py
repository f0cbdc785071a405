"""Ninja's variables: where a name is looked up, and when."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from hermetic import limits
from hermetic.frontends.ninja.syntax import NinjaError, Template

_LOOKUP_COST = 64  # in characters, so that endless empty variables spend the allowance too
_NEEDS_QUOTES = re.compile(r"[^\w+./-]", re.ASCII)


@dataclass(slots=True)
class Rule:
    name: str
    bindings: dict[str, Template] = field(default_factory=dict)


PHONY = Rule("phony")


@dataclass(slots=True)
class Scope:
    parent: "Scope | None" = None
    values: dict[str, str] = field(default_factory=dict)
    rules: dict[str, Rule] = field(default_factory=dict)

    def value(self, name: str) -> str:
        if name in self.values:
            return self.values[name]
        return self.parent.value(name) if self.parent else ""

    def rule(self, name: str) -> Rule | None:
        return self.rules.get(name) or (self.parent.rule(name) if self.parent else None)


@dataclass(slots=True)
class Edge:
    """A `build` statement. Its paths are canonical, as ninja spells them."""

    file: str
    line: int
    rule: Rule
    scope: Scope  # its own if it has bindings, else its file's
    outputs: list[str]
    implicit_outputs: list[str]
    inputs: list[str]
    implicit_inputs: list[str]
    order_only: list[str]
    validations: list[str]
    pool: str = ""


class Expander:
    """Fills in templates, within an allowance that a runaway file soon spends."""

    def __init__(self) -> None:
        self._spent = 0

    def expand(self, template: Template, value: Callable[[str], str]) -> str:
        if len(template) == 1:
            return template[0]
        parts = template.copy()
        parts[1::2] = map(value, template[1::2])
        size = sum(map(len, parts))
        self._spent += size + _LOOKUP_COST * (len(parts) // 2)
        for used, limit, what in (
            (size, limits.NINJA_VALUE_CHARACTERS, "a value expands"),
            (self._spent, limits.NINJA_EXPANDED_CHARACTERS, "the variables together expand"),
        ):
            if used > limit:
                problem = f"{what} to more than the limit of {limit // limits.MIB} MiB"
                raise NinjaError(f"{problem}; look for a variable that repeats itself")
        return "".join(parts)

    def binding(self, edge: Edge, name: str, for_shell: bool = False) -> str:
        """A variable as the edge sees it: its own bindings, then its rule's, then its file's."""
        if name not in edge.rule.bindings:
            return edge.scope.value(name)
        known: dict[str, str] = {}
        trail: list[str] = []

        def value(name: str) -> str:
            if name not in known:
                known[name] = work_out(name)
            return known[name]

        def work_out(name: str) -> str:
            if name in ("in", "in_newline", "out"):
                paths = edge.outputs if name == "out" else edge.inputs
                return ("\n" if name == "in_newline" else " ").join(
                    map(_quoted, paths) if for_shell else paths
                )
            if name in edge.scope.values or name not in edge.rule.bindings:
                return edge.scope.value(name)
            if name in trail:
                cycle = " -> ".join([*trail[trail.index(name) :], name])
                raise NinjaError(f"cycle in the variables of rule {edge.rule.name}: {cycle}; rename one")
            trail.append(name)
            text = self.expand(edge.rule.bindings[name], value)
            trail.pop()
            return text

        return value(name)


def _quoted(path: str) -> str:
    return "'" + path.replace("'", "'\\''") + "'" if _NEEDS_QUOTES.search(path) else path
