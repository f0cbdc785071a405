"""The targets of all modules, and the checks that need them all."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from hermetic.errors import did_you_mean
from hermetic.graph import OUT_FOLDER, InputTarget, Target, link_name
from hermetic.manifest.module import target_name
from hermetic.manifest.targets import TargetReader, is_target
from hermetic.manifest.toml_tables import Table, quote
from paths import below


class Catalogue:
    def __init__(self) -> None:
        self.by_name: dict[str, Target] = {}
        self._by_link: dict[str, Target] = {}
        self._tables: dict[str, Table] = {}

    def read(self, reader: TargetReader) -> None:
        tables = reader.manifest.top.table("targets")
        for written in tables:
            table = tables.table(written)
            target, *runs = reader.read(written, table)
            self._claim_link(target, table)
            self._tables[target.name] = table
            self.by_name.update((each.name, each) for each in (target, *runs))

    def _claim_link(self, target: Target, table: Table) -> None:
        link = link_name(target.name)
        other = self._by_link.setdefault(link, target)
        if other is not target:
            clash = "is defined twice" if other.name == target.name else f"collides with {other.name}"
            problem = f"{target.name} {clash} ({other.file}:{other.line}): both would be {OUT_FOLDER}/{link}"
            raise table.error(f"{problem}; rename one")

    def resolve_deps(self) -> None:
        for name, target in self.by_name.items():
            if target.deps and not target.union:
                deps = self._resolve(self._tables[target.group or name], "deps", target.module)
                if deps != target.deps:
                    self.by_name[name] = replace(target, deps=deps)
        for name, table in self._tables.items():
            target = self.by_name[name]
            if named := self._resolve(table, "inputs", target.module, is_target):
                for run in target.deps if target.union else [name]:
                    self.by_name[run] = self._with_inputs(self.by_name[run], named)

    def _with_inputs(self, target: Target, named: Iterable[str]) -> Target:
        inputs = tuple(
            InputTarget(each.name, each.module, self._declaration(each).outputs, each.name in target.deps)
            for each in self._without_aliases(named)
        )
        deps = tuple(dict.fromkeys([*target.deps, *(each.name for each in inputs)]))
        return replace(target, deps=deps, input_targets=inputs)

    def _without_aliases(self, names: Iterable[str]) -> list[Target]:
        """An alias has no outputs, so it stands for its dependencies."""
        targets = [self.by_name[name] for name in names]
        seen = {target.name for target in targets}
        for target in targets:
            if not (target.command or target.union):
                targets += (self.by_name[dep] for dep in target.deps if dep not in seen)
                seen.update(target.deps)
        return [target for target in targets if target.command or target.union]

    def _declaration(self, target: Target) -> Target:
        """A `foreach` keeps its keys in its runs."""
        return self.by_name[target.deps[0]] if target.union and target.deps else target

    def keep_out_of(self, output_dir: str) -> None:
        """Refuse an input in an output-dir: it is hidden with no violation, and could be overwritten."""
        for name, table in self._tables.items():
            target = self._declaration(self.by_name[name])
            for path in (*target.inputs, *target.implicit_inputs, target.recipe or ""):
                if below(path.removeprefix("./"), output_dir) is not None:
                    problem = f"{name} needs {quote(path)}, but no recipe can see into an output-dir"
                    raise table.error(f"{problem}; move one of them, or use deps for what is built", "inputs")

    def default(self, top: Table) -> tuple[str, ...]:
        if "default" not in top:
            return tuple(name for name in self._tables if not self.by_name[name].test)
        names = self._resolve(top, "default", "")
        for name in names:
            if group := self.by_name[name].group:
                raise top.error(f"default names one run of a foreach; name {group} instead", "default")
        return names

    def warnings(self) -> tuple[str, ...]:
        empty = (target for target in self.by_name.values() if target.union and not target.deps)
        found = (f"{each.file}:{each.line}: the foreach of {each.name} matches nothing" for each in empty)
        return (*found, *self._late_exclusions())

    def _late_exclusions(self) -> Iterator[str]:
        """A `!` entry after a target reads as if it took some of that target's outputs away."""
        for table in self._tables.values():
            maker = None
            for index, entry in enumerate(table.strings("inputs")):
                if is_target(entry):
                    maker = maker or entry
                elif maker and entry.startswith("!"):
                    problem = f"{quote(entry)} leaves out only the checkout's files, and no output of {maker}"
                    fix = "move it before that target, or narrow the target's outputs"
                    yield str(table.error(f"{problem}; {fix}", "inputs", index))

    def _resolve(
        self, table: Table, key: str, folder: str, is_name: Callable[[str], bool] = lambda _: True
    ) -> tuple[str, ...]:
        """A module's own target of that name comes before any other."""
        names = []
        for index, written in enumerate(table.strings(key)):
            if not is_name(written):
                continue
            spellings = (target_name(folder, written), target_name("", written))
            name = next((spelling for spelling in spellings if spelling in self.by_name), None)
            if name is None:
                hint = did_you_mean(spellings[0][:300], self._tables) or "; define it under [targets]"
                raise table.error(f"{key} names {quote(written)}, which is not a target{hint}", key, index)
            names.append(name)
        return tuple(dict.fromkeys(names))
