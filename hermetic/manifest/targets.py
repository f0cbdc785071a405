"""The [targets] tables of one manifest."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from hermetic import limits
from hermetic.graph import Target, link_name
from hermetic.manifest import foreach
from hermetic.manifest.module import Manifest, target_name
from hermetic.manifest.toml_tables import Table, quote
from hermetic.probe import Probe, digest_of
from hermetic.report import printable
from paths import FILE, Patterns, below, join, patterns

_KEYS = (
    *("run", "recipe", "args", "foreach", "inputs", "deps"),
    *("env", "pass-env", "cache", "timeout", "network", "sha256", "lock"),
    *("outputs", "tool-caches", "main", "test"),
)
_ENV_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_RESERVED_ENV = re.compile(r"HERMETIC_(OUT|TARGET|WORKSPACE|ITEM|REMOTE_.*)")
_SHA256 = re.compile(r"[0-9a-fA-F]{64}")

_ARGUMENT_BYTES = 128 * 1024  # the kernel's bound on one argument
_NAME_BYTES = 255
_LONGEST_TIMEOUT = 10**9


@dataclass(frozen=True, slots=True)
class TargetReader:
    manifest: Manifest
    config: Mapping[str, str]
    link_objects: tuple[str, ...]
    probe: Probe
    root: str
    ignored: Patterns

    def read(self, written: str, table: Table) -> Iterator[Target]:
        """The target, and after it the runs of its `foreach`. `deps` are still as they were written."""
        table.only(_KEYS)
        target = self._target(self._name(written, table), table)
        if "foreach" not in table:
            yield target
            return
        outputs = Patterns(target.outputs)  # an old one is no item
        runs = [
            replace(
                target,
                name=f"{target.name}[{item}]",
                item=item,
                group=target.name,
                implicit_inputs=(*target.implicit_inputs, *linked),
            )
            for item, linked in foreach.matches(self.probe, self.root, self._foreach(table), self.ignored)
            if not outputs.matches(item)
        ]
        deps = tuple(run.name for run in runs)
        yield Target(
            target.name,
            target.file,
            target.line,
            union=True,
            deps=deps,
            module=target.module,
            main=target.main,
            test=target.test,
        )
        yield from runs

    def _name(self, written: str, table: Table) -> str:
        name = target_name(self.manifest.folder, written)
        if "[" in written or "]" in written or printable(written) != written:
            raise table.error(f"the name {quote(written)} holds a bracket or a control character; rename it")
        if not written.strip("/:") or link_name(name) in ("", ".", ".."):
            raise table.error(f'{quote(written)} is not a target name; write one such as "//app"')
        if len(link_name(name).encode()) > _NAME_BYTES:
            raise table.error(f"the target's name is longer than {_NAME_BYTES} bytes; shorten it")
        return name

    def _target(self, name: str, table: Table) -> Target:
        command, recipe = self._command(name, table)
        env, pass_env = _environment(table)
        lock = self._lock(table)
        target = Target(
            name=name,
            file=table.file,
            line=table.line(),
            command=command,
            recipe=recipe,
            cwd=self.manifest.folder,
            inputs=self._inputs(table),
            implicit_inputs=(*self.link_objects, *lock),
            deps=tuple(table.strings("deps")),
            module=self.manifest.folder,
            env=env,
            pass_env=pass_env,
            config=self.config,
            cache=table.flag("cache", True) and self.manifest.caching,
            timeout=_timeout(table),
            network=table.flag("network", False),
            sha256=_checksums(table),
            lock=lock,
            outputs=self._outputs(table),
            tool_caches=self._tool_caches(table),
            main=_main(table),
            test=table.flag("test", False),
        )
        if target.network and target.cache and not target.is_pinned:
            pins = 'lock = "its.lock" or sha256 = { "output/file" = "<hex>" }'
            fix = f"add cache = false, or pin what it fetches with {pins}"
            raise table.error(f"{name} uses the network, which no trace can vouch for; {fix}", "network")
        if lock and not target.network:
            fix = "add network = true, or move the file to inputs"
            raise table.error(f"{name} has a lock, but no network to download with; {fix}", "lock")
        return target

    def _inputs(self, table: Table) -> tuple[str, ...]:
        """The patterns. The targets among them are resolved once all modules are read."""
        entries = list(enumerate(table.strings("inputs")))
        for index, text in entries:
            if is_target(text.removeprefix("!")) and not is_target(text):
                problem = f"{quote(text)} in inputs cannot be left out, as it is a target"
                raise table.error(f"{problem}; remove the entry that names it", "inputs", index)
        pattern = self.manifest.pattern
        return tuple(pattern(table, text, "inputs", index) for index, text in entries if not is_target(text))

    def _lock(self, table: Table) -> dict[str, str]:
        is_one = isinstance(table.values.get("lock"), str)
        hashes = {}
        for index, written in enumerate([table.string("lock") or ""] if is_one else table.strings("lock")):
            place = () if is_one else (index,)
            path = self.manifest.path(table, written, "lock", *place)
            file = join(self.root, path)
            if self.probe.kind(file) != FILE:
                problem = f"the lock file {quote(written)} does not exist"
                raise table.error(f"{problem}; have your package manager write it", "lock", *place)
            content = self.probe.read(file, limits.LOCK_BYTES)
            if len(content) > limits.LOCK_BYTES:
                problem = f"{quote(written)} is over {limits.LOCK_BYTES >> 20} MiB, so it is no lock file"
                raise table.error(f"{problem}; move it to inputs", "lock", *place)
            hashes[path] = digest_of(content)
        return hashes

    def _command(self, name: str, table: Table) -> tuple[tuple[str, ...], str | None]:
        run, recipe = table.string("run"), table.string("recipe")
        if run is not None and recipe is not None:
            raise table.error(f"{name} has both run and recipe; keep one", "recipe")
        if recipe is not None:
            recipe = self.manifest.path(table, recipe, "recipe")
            return (f"/workspace/{recipe}", *table.strings("args")), recipe
        if "args" in table:
            raise table.error(f"{name} has args but no recipe to pass them to; add one", "args")
        if run is None:
            if set(table) - {"test"} != {"deps"}:
                raise table.error(f"{name} has nothing to run; add run or recipe (or give it only deps)")
            return (), None
        if len(run.encode()) >= _ARGUMENT_BYTES:
            raise table.error("run is 128 KiB or longer; move it to a file, and name that as recipe", "run")
        return ("/bin/sh", "-ec", run), None

    def _foreach(self, table: Table) -> list[str]:
        if isinstance(table.values["foreach"], str):
            return [self.manifest.pattern(table, table.string("foreach") or "", "foreach")]
        return self.manifest.patterns(table, "foreach")

    def _outputs(self, table: Table) -> tuple[str, ...]:
        for index, written in enumerate(table.strings("outputs")):
            body = written.removeprefix("!")
            if patterns.problem(written) or os.path.normpath(body) in (".", "*", "**"):
                problem = f"{quote(written)} in outputs must be a path below this manifest's folder"
                raise table.error(f'{problem}, such as "app" or "dist/*.js"', "outputs", index)
        return tuple(self.manifest.patterns(table, "outputs"))

    def _tool_caches(self, table: Table) -> tuple[str, ...]:
        caches: list[str] = []
        for index, written in enumerate(table.strings("tool-caches")):
            home = "~" if written.startswith("~/") else ""
            inner = written[2:] if home else written
            path = os.path.normpath(inner if home else os.path.join(self.manifest.folder, inner))
            problem = None
            if (
                path.split("/")[0] in ("", ".", "..")
                or inner.startswith("~")
                or os.path.normpath(inner) == "."
            ):
                problem = 'must be a folder in the workspace, or in the recipe\'s home as "~/.cache" is'
            elif patterns.is_wild(path):
                problem = "is a pattern; name each folder"
            elif not home and self.probe.realpath(parent := os.path.dirname(f"{self.root}/{path}")) != parent:
                problem = "is behind a symbolic link; name a real folder of the workspace"
            elif any(_nested(join(home, path), other) for other in caches):
                problem = "overlaps an earlier entry; keep the outer one"
            if problem:
                raise table.error(f"{quote(written)} in tool-caches {problem}", "tool-caches", index)
            caches.append(join(home, path))
        return tuple(caches)


def is_target(entry: str) -> bool:
    """Whether an entry of `inputs` names a target. No pattern can start so, since none is absolute."""
    return entry.startswith("//")


def _nested(one: str, other: str) -> bool:
    return below(one, other) is not None or below(other, one) is not None


def _main(table: Table) -> str | None:
    if (written := table.string("main")) is None:
        return None
    if (path := os.path.normpath(written)).split("/")[0] in ("", ".", ".."):
        raise table.error(
            f'main must be a path among the target\'s outputs, such as "bin/app", not {quote(written)}',
            "main",
        )
    return path


def _environment(table: Table) -> tuple[dict[str, str], tuple[str, ...]]:
    env, passed = table.scalars("env"), table.strings("pass-env")
    for name in env:
        _check_variable(table, name, "env", name)
    for index, name in enumerate(passed):
        _check_variable(table, name, "pass-env", index)
        if name in env:
            raise table.error(f"{name} is in both env and pass-env; keep one", "pass-env", index)
    return env, tuple(dict.fromkeys(passed))


def _check_variable(table: Table, name: str, *place: str | int) -> None:
    if not _ENV_NAME.fullmatch(name):
        raise table.error(f"{quote(name)} is not a variable's name; use letters, digits and _", *place)
    if _RESERVED_ENV.fullmatch(name):
        raise table.error(f"the variable {name} is hermetic's own; choose another name", *place)


def _timeout(table: Table) -> float | None:
    seconds = table.values.get("timeout")
    if seconds is None:
        return None
    if type(seconds) not in (int, float) or not 0 < seconds <= _LONGEST_TIMEOUT:
        raise table.error("timeout must be a number of seconds above 0; leave it out for none", "timeout")
    return float(seconds)


def _checksums(table: Table) -> dict[str, str]:
    checksums = {}
    for written, digest in table.scalars("sha256").items():
        path = os.path.normpath(written)
        if path.split("/")[0] in ("", ".", ".."):
            problem = f"{quote(written)} in sha256 must be a path relative to $HERMETIC_OUT, and inside it"
            raise table.error(problem, "sha256", written)
        if not _SHA256.fullmatch(digest):
            problem = f"the sha256 of {quote(written)} must be 64 hex digits, as sha256sum prints them"
            raise table.error(problem, "sha256", written)
        checksums[path] = digest.lower()
    return checksums
