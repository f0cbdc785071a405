"""What has changed since a step's record was written, of all that can call for another run."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from hermetic.steps import facts, names, variables
from hermetic.steps.effects import Effect
from hermetic.steps.step import UNKNOWN_RECIPE, Step
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import StepRecord

_SHOWN_WORDS = 8


class Change(NamedTuple):
    reason: str
    path: str = ""  # none for the command or a variable


class Changes:
    """One look at the disk: each fact is checked once, however many steps rest on it."""

    def __init__(
        self, workspace: Workspace, environment: Mapping[str, str], installing: int | None = None
    ) -> None:
        """Under a goal that installs, `installing` is the time of the newest build file."""
        self._installing = installing
        self._workspace = workspace
        self._now: dict[tuple[str, str], str] = {}
        self._hosts: dict[str, list[Change]] = {}
        counted = names.BUILD_VARIABLES.union(workspace.options.pass_env)
        self._variables = variables.hashes({name: environment[name] for name in counted & environment.keys()})

    def variables(self, step: Step) -> dict[str, str]:
        return {**self._variables, **step.variables}

    def now(self, key: str, like: str = facts.SEEN) -> str:
        question = key, like[:1]
        if question not in self._now:
            self._now[question] = self._workspace.disk.now(key, like)
        return self._now[question]

    @cached_property
    def products(self) -> set[str]:
        """What the checkout's steps have written."""
        return {path for record in list(self._workspace.records.values()) for path in record.outputs}

    def edited_side_file(self, step: Step, record: StepRecord) -> str | None:
        """A text file that the step has written beside its targets, and that now holds what no step wrote."""
        for path, value in record.outputs.items():
            now = self.now(path) if value[:1] == facts.SEEN and path not in step.targets else ""
            if now[:1] == facts.SEEN and now.partition(":")[2] != value.partition(":")[2]:
                records = list(self._workspace.records.values())
                if not (facts.is_compiled(path) or any(other.outputs.get(path) == now for other in records)):
                    return path
        return None

    def of_step(self, step: Step, record: StepRecord) -> Iterator[Change]:
        yield from self._of_recipe(step, record)
        for change in self.of_files(record):
            is_dropped = change.path in record.declared and change.path not in step.inputs  # by a depfile
            if not (is_dropped or change.path in step.followed_by_proxy):
                yield change

    def _of_recipe(self, step: Step, record: StepRecord) -> Iterator[Change]:
        if step.recipe == UNKNOWN_RECIPE:
            return
        # `make CFLAGS=-O2; sudo make install` is to install what was built, and not to build it another way.
        if self._installing is not None and self._installing <= record.ended:
            return
        if step.recipe not in record.commands:
            yield Change(f"the command changed{_difference(record.text, step.text)}")
        now = self.variables(step)
        for name in variables.differing(record.variables, now) if record.variables != now else ():
            if self._uses(step, record, name):
                yield Change(f"the variable {name} changed")

    def _uses(self, step: Step, record: StepRecord, name: str) -> bool:
        workspace, read = self._workspace, variables.files_read(record.facts)
        if name in workspace.options.pass_env:
            return True
        if name not in names.BUILD_VARIABLES or record.effect == Effect.NO_SOURCE.name:
            return workspace.mentions.expanded(name, step.text, read)
        hosts = [workspace.host_files(each) for each in record.hosts]
        return any(workspace.mentions.named([name], step.text, read, hosts, record.programs))

    def of_files(self, record: StepRecord) -> Iterator[Change]:
        if (
            record.effect == Effect.NO_SOURCE.name
        ):  # a key is not to be made anew because a library was upgraded
            return
        yield from self._broken(record.facts)
        for name in record.hosts:
            if name not in self._hosts:
                host = self._workspace.fact_set(name)
                lost = [Change("the store has lost part of its record")]
                broken = (
                    {key: host[key] for key in self._workspace.disk.broken_in(name, host)} if host else {}
                )
                self._hosts[name] = lost if host is None else list(self._broken(broken))
            yield from self._hosts[name]

    def _broken(self, known: Mapping[str, str]) -> Iterator[Change]:
        for key, before in known.items():
            # A tree may be taken to another machine, where the plain tool would not build it again.
            if key in (facts.PROCESSOR, facts.MACHINE) or (now := self.now(key, before)) == before:
                continue
            path = facts.path_of(key)
            shown = self._workspace.relative(path)
            if key[0] == facts.LISTING:
                differing = {*before.split("\0")[1:]} ^ {*now.split("\0")[1:]}
                if any(not self._is_by_product(path, name) for name in differing):
                    yield Change(f"the listing of {shown} changed", path)
            elif key[0] == facts.LIBRARY:
                yield Change(f"the library {path} changed", facts.LOADER_CACHE)
            # What steps make comes and goes in the course of a build. It matters only to those that read it.
            elif (before[:1] in (facts.READ, facts.UNKNOWN, facts.LINK) and now) or path not in self.products:
                verb = "changed" if before and now else "was removed" if before else "appeared"
                if before or now != facts.FOLDER or not self._holds_only_products(path):
                    yield Change(f"{shown} {verb}", path)

    def _is_by_product(self, folder: str, name: str) -> bool:
        path = f"{folder}/{name.rstrip('/')}"
        if path in self.products or names.TOOLS_OWN.fullmatch(name):
            return True
        return name.endswith("/") and self._holds_only_products(path)

    def _holds_only_products(self, folder: str) -> bool:
        """As one does that ninja has made for its outputs."""
        return all(f"{top}/{name}" in self.products for top, _, files in os.walk(folder) for name in files)


def _shared_start(one: list[str], other: list[str]) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((index for index, (left, right) in pairs if left != right), min(len(one), len(other)))


def _difference(old: str, new: str) -> str:
    """The words in which two commands differ."""
    before, after = old.split(), new.split()
    start = _shared_start(before, after)
    end = _shared_start(before[start:][::-1], after[start:][::-1])

    def shown(words: list[str]) -> str:
        words = words[start : len(words) - end]
        return (
            "`" + " ".join(words[:_SHOWN_WORDS]) + " …" * (len(words) > _SHOWN_WORDS) + "`" if words else ""
        )

    gone, added = shown(before), shown(after)
    if gone and added:
        return f": {gone} is now {added}"
    return f": {added} was added" if added else f": {gone} was removed" if gone else ""
