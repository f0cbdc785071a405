"""What is known of a run before it starts: its environment, its hashes, and which host view it shares."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

from hermetic.graph import Graph, Target
from hermetic.probe import Probe, digest_of
from hermetic.store.traces import UNSET
from paths import join
from sandbox import Layout, processor
from sandbox.rules import layout
from sandbox.rules.shown import EPOCH

# Raise it with any change to what the sandbox shows, so that older traces miss.
_SANDBOX_VERSION = 2

FIXED_ENVIRONMENT = {
    "HOME": layout.HOME,
    "LANG": "C.UTF-8",
    "LOGNAME": layout.USER,
    "TMPDIR": "/tmp",
    "TZ": "UTC",
    "USER": layout.USER,
}

# How `explain` words a change of each part.
PARTS = {
    "command": "the command",
    "env": "the environment",
    "deps": "the list of dependencies",
    "settings": "its timeout, network or sha256",
    "lock": "its lock file",
    "files": "the list of its inputs and outputs",
    "outputs": "its outputs or tool-caches",
    "sandbox": "the sandbox's layout",
    "processor": "the processor",
}

_WORD = re.compile(r"(?<![\w./+])[\w./][\w./+-]*|(?<=-[A-Z])/[\w./+-]+")


def hash_of(*values: object) -> str:
    return digest_of(ascii(values).encode())


def value_hash(value: str | None) -> str:
    return UNSET if value is None else digest_of(os.fsencode(value))


def recipe_id(parts: Mapping[str, str]) -> str:
    return hash_of(*sorted(parts.items()))


class Recipes:
    def __init__(self, graph: Graph, places: Layout, probe: Probe) -> None:
        self._layout = places
        self._probe = probe
        self._bin = (*graph.host_bin, *layout.SYSTEM_PATH)
        self._environment = FIXED_ENVIRONMENT | {
            "PATH": ":".join((layout.BIN, *self._bin)),
            "HERMETIC_WORKSPACE": places.mount,
        }
        in_tmp = sorted(path for path in places.host_paths if path.startswith("/tmp/"))
        self._sandbox = hash_of(_SANDBOX_VERSION, os.uname().machine, [places.mount], in_tmp)
        self._parts: dict[str, dict[str, str]] = {}

    def cwd(self, target: Target) -> str:
        return join(self._layout.mount, target.cwd)

    def fixed_environment(self, target: Target) -> dict[str, str]:
        own = {"HERMETIC_TARGET": target.name}
        if target.in_place is None:
            own["HERMETIC_OUT"] = layout.OUT
        if target.item is not None:
            own["HERMETIC_ITEM"] = os.path.relpath(f"/{target.item}", f"/{target.cwd}")
        date = {} if target.in_place else {"SOURCE_DATE_EPOCH": str(EPOCH)}
        return {**self._environment, **date, **target.env, **own}

    def environment(self, target: Target) -> dict[str, str]:
        passed = {name: value for name in target.pass_env if (value := self._probe.getenv(name)) is not None}
        return self.fixed_environment(target) | passed

    def parts(self, target: Target) -> dict[str, str]:
        """The hash of each part. `inputs` is left out, as a trace records what it hid or showed."""
        if target.name not in self._parts:
            parts = self._parts[target.name] = {
                "command": hash_of(target.command, target.cwd, target.union),
                "env": hash_of(sorted(self.fixed_environment(target).items()), sorted(target.pass_env)),
                "deps": hash_of(target.deps),
                "settings": hash_of(target.timeout, target.network, sorted(target.sha256.items())),
                "sandbox": self._sandbox,
            }
            if target.input_targets:
                parts["deps"] = hash_of(
                    target.deps, [(each.name, each.is_dep) for each in target.input_targets]
                )
            if target.lock:
                parts["lock"] = hash_of(sorted(target.lock.items()))
            if target.home_links:
                parts["env"] = hash_of(parts["env"], sorted(target.home_links.items()))
            if target.outputs or target.tool_caches:
                parts["outputs"] = hash_of(target.outputs, target.tool_caches)
            # A run shows this too, but not a static compiler's, and no trace of an earlier release does.
            if "native" in (
                words := " ".join([*target.command, *target.env.values()])
            ) and processor.NATIVE.search(words):
                self._probe.lstat(processor.CPUINFO)  # for the no-op path
                parts["processor"] = processor.features()
            if in_place := target.in_place:
                # The constants stand for fields that released stores hashed here. Their traces still hit.
                files = sorted(in_place.files.items())
                parts["files"] = hash_of((), False, (), (in_place.folder,), files, None, True)
        return self._parts[target.name]

    def scope(self, target: Target) -> str:
        """Runs that name the same tools share what is learned of the host.

        A guess is enough. Too wide a scope rebuilds more than it must after a host change, and too narrow
        a one is slower; neither is ever wrong.
        """
        words = set(_WORD.findall(" ".join([*target.command, *target.env.values()])))
        host = ("/usr/", "/bin/", "/lib", "/etc/", *self._layout.host_paths)
        tools = sorted(word for word in words if word in self._programs or word.startswith(host))
        return hash_of(tools, target.recipe, target.network)

    @cached_property
    def _programs(self) -> set[str]:
        names = set()
        for folder in self._bin:
            with suppress(OSError):
                names.update(os.listdir(folder))
        return names
