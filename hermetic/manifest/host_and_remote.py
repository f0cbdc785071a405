"""Reads the tables for what lies outside the workspace: [host] and [remote]."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from hermetic.graph import Remote
from hermetic.manifest.module import Manifest
from hermetic.manifest.toml_tables import Table, quote
from hermetic.probe import Probe
from paths import below, join
from sandbox.rules.layout import WORKSPACE


class HostTables(NamedTuple):
    """The [host] tables of all modules."""

    paths: tuple[str, ...]
    bin: tuple[str, ...]  # as the sandbox spells them
    home_links: dict[str, str]


def host(probe: Probe, root: str, manifests: list[Manifest]) -> HostTables:
    paths, folders = (
        tuple(dict.fromkeys(path for each in manifests for path in _host_paths(probe, root, each, key)))
        for key in ("paths", "bin")
    )
    if not paths:
        return HostTables((), folders, {})
    from hermetic.manifest.toolchains import Toolchains, in_home, not_covered

    # Tools look for their data below $HOME, which in a recipe is another folder.
    in_own_home = not_covered((path for path in paths if in_home(probe, path)), ())
    links = {in_home(probe, path) or "": path for path in in_own_home}
    pythons = [python for path in paths for python in Toolchains(root, probe).base_python(path)]
    return HostTables(tuple(dict.fromkeys([*paths, *pythons])), folders, links)


def _host_paths(probe: Probe, root: str, manifest: Manifest, key: str) -> Iterator[str]:
    host = manifest.top.table("host")
    host.only(("paths", "bin"))
    for index, written in enumerate(host.strings(key)):
        path = written
        if written.startswith("~"):
            home = probe.getenv("HOME") or ""
            if written.partition("/")[0] != "~" or not home.startswith("/"):
                problem = "only ~/ is expanded, and only while HOME is set; write the whole path"
                raise host.error(f"{quote(written)}: {problem}", key, index)
            path = home + written[1:]
        path = "/" + os.path.normpath(os.path.join(root, manifest.folder, path)).lstrip("/")
        if key == "bin" and (inside := below(path, root)) is not None:
            path = join(WORKSPACE, inside)  # such as .venv/bin; its files are inputs like any other
        elif below(path, root) is not None or below(probe.realpath(path), root) is not None:
            problem = "is inside the workspace; list it under the inputs of the targets that use it"
            raise host.error(f"{quote(written)} in [host] {key} {problem}", key, index)
        if key == "bin" and ":" in path:
            problem = "holds ':', which PATH cannot carry; give each folder an entry of its own"
            raise host.error(f"{quote(path)} in [host] bin {problem}", key, index)
        yield path


def remote(top: Table) -> Remote:
    table = top.table("remote")
    table.only(("cache", "exec", "instance", "upload", "accept", "platform"))
    return Remote(
        cache=_address(table, "cache"),
        exec=_address(table, "exec"),
        instance=table.string("instance"),
        upload=table.choice("upload", ("none", "clean", "verified")),
        accept=table.choice("accept", ("any", "verified")),
        platform=table.scalars("platform") if "platform" in table else None,
    )


def _address(table: Table, key: str) -> str | None:
    """An error never repeats the value, which may hold a password."""
    url = table.string(key)
    if url is not None and "@" in url:
        raise table.error(f"{key} holds a user or password; secrets belong in the environment", key)
    if url is not None and not url.startswith(("grpc://", "grpcs://")):
        raise table.error(f"{key} must be grpc://HOST:PORT or grpcs://HOST:PORT", key)
    return url
