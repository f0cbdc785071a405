"""What to change for a violation under make, and where.

The judge gets a plain sentence for each violation. Finding the causes, and the makefile's own words for them,
takes another run of make, so that is done only for a report.
"""

import os
import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from hermetic.boundary.host import host_advice
from hermetic.make.database import Entry
from hermetic.make.rules import Make, escaped
from hermetic.report import MISSING_EDGE, UNDECLARED_HOST_READ, UNDECLARED_READ
from hermetic.steps import facts
from hermetic.steps.names import DEPFILES
from hermetic.steps.order import Order
from hermetic.steps.step import Step


class Need(NamedTuple):
    """A violation that a prerequisite can mend."""

    step: Step
    path: str  # of the prerequisite
    maker: Step | None
    is_folder: bool = False
    is_elsewhere: bool = False  # another make has the maker's rule


class Adviser:
    def __init__(self, owner: Callable[[Step], Make], makers: Callable[[str], list[Step]]) -> None:
        self.owner = owner
        self.needs: dict[
            tuple[str, str, str], Need
        ] = {}  # by the step's name, the kind and the file that it used
        self.makers = makers
        self._text_of = cache(lambda path: os.fsdecode(facts.start_of(path, 1 << 26)))

    def advice(self, step: Step, kind: str, path: str, maker: Step | None) -> str:
        if kind == UNDECLARED_HOST_READ:
            return host_advice(path)
        if kind not in (UNDECLARED_READ, MISSING_EDGE):
            return ""
        make, is_edge = self.owner(step), kind == MISSING_EDGE
        target, name = make.names[step][0], escaped(os.path.relpath(path, step.folder))
        need = Need(step, path, maker, is_edge and os.path.isdir(path))
        advice = f"add {name} to the prerequisites of {target}"
        if is_edge and maker and not need.is_folder:
            if Order().precedes(step, maker):
                return f"{name} is made only after {target}; make it first, or do without it"
            if not any(each in make.names for each in self.makers(maker.key) if each.recipe):
                starter = make.parent.name if make.parent else target
                advice = f"another make writes {name}; have {starter} wait for that one"
                need = need._replace(is_elsewhere=True)
        if maker and not need.is_folder and path not in maker.targets:
            need = need._replace(path=maker.key)  # nothing can depend on a file that no rule names
        self.needs[step.name, kind, path] = need
        return advice

    def place(self, step: Step, troubled: bool) -> tuple[str, int] | None:
        """Where its recipe starts, or if that is built in, where its name stands."""
        make = self.owner(step)
        name, survey = make.names[step][0], make.survey
        entry = survey.entries.get(name, Entry())
        if entry.line:
            return os.path.normpath(os.path.join(survey.folder, entry.file)), entry.line
        word = rf"(?<![^\s=:]){re.escape(name)}(?![^\s:\\])"
        files = rule_files(make)
        for pattern in (rf"(?m)^(?!\t)[^#:=\n]*{word}[^#=\n]*:", rf"(?m)^[^#\n]*{word}") if troubled else ():
            for file in files:
                if found := re.search(pattern, text := self._text_of(file)):
                    return file, text.count("\n", 0, found.start()) + 1
        return (files[0], 1) if files else None


def rule_files(make: Make) -> list[str]:
    """Its makefiles, less the depfiles."""
    return [make.real[each] for each in make.survey.makefiles if not each.endswith(DEPFILES)]
