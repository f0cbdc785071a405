"""Ninja's variables: where a name is looked up, and when."""

import re
from collections.abc import Callable

from hermetic import limits
from hermetic.ninja.file.syntax import NinjaError, Template

_LOOKUP_COST = 64  # in characters, so that endless empty variables reach the limit too
_NEEDS_QUOTES = re.compile(r"[^\w+./-]", re.ASCII)


class Rule:
    def __init__(self, name: str) -> None:
        self.name = name
        self.bindings: dict[str, Template] = {}


PHONY = Rule("phony")


class Scope:
    __slots__ = ("parent", "rules", "values")

    def __init__(self, parent: "Scope | None" = None, values: dict[str, str] | None = None) -> None:
        self.parent = parent
        self.values = values or {}
        self.rules: dict[str, Rule] = {} if parent else {PHONY.name: PHONY}

    def value(self, name: str) -> str:
        if name in self.values:
            return self.values[name]
        return self.parent.value(name) if self.parent else ""

    def rule(self, name: str) -> Rule | None:
        return self.rules.get(name) or (self.parent.rule(name) if self.parent else None)


class Edge:
    """A `build` statement. Its paths are canonical, as ninja spells them."""

    def __init__(self, file: str, line: int, rule: Rule, scope: Scope, paths: list[list[str]]) -> None:
        self.file = file
        self.line = line
        self.rule = rule
        self.scope = scope  # its own if it has bindings, else its file's
        self.explicit_outputs, implicit_outputs, self.explicit_inputs, implicit_inputs = paths[:4]
        self.order_only, self.validations = paths[4:]
        self.outputs = self.explicit_outputs + implicit_outputs
        self.inputs = self.explicit_inputs + implicit_inputs  # a change to one of these reruns it
        if rule is PHONY:  # old CMakes made a phony its own input, and ninja lets that pass
            self.inputs = [path for path in self.inputs if path not in self.outputs]
        self.pool = ""

    @property
    def name(self) -> str:
        return self.outputs[0]

    def needs(self) -> list[str]:
        """All that must be built before it runs."""
        return self.inputs + self.order_only


class Expander:
    """Fills in templates, and refuses a file whose variables grow without bound."""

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
                paths = edge.explicit_outputs if name == "out" else edge.explicit_inputs
                return ("\n" if name == "in_newline" else " ").join(
                    map(quoted, paths) if for_shell else paths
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


def quoted(path: str) -> str:
    return "'" + path.replace("'", "'\\''") + "'" if _NEEDS_QUOTES.search(path) else path
