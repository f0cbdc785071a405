"""Checks on what a run has written, before that becomes its tree."""

import os
from collections.abc import Iterable, Iterator

from hermetic.engine.running.programs import names_workspace
from hermetic.graph import Target
from hermetic.report import some
from paths import FILE, LINK, Patterns, below, join, kind_of, scratch
from sandbox.rules.layout import DEPS, OUT, WORKSPACE

_SEARCHED_BYTES = 16 << 20  # of each output


def unmatched(target: Target, paths: Iterable[str]) -> str | None:
    """The first entry of `outputs` that matches none of the tree's paths."""
    rooted = [join(target.cwd, path) for path in paths]
    wanted = (pattern for pattern in target.outputs if not pattern.startswith("!"))
    return next((pattern for pattern in wanted if not any(map(Patterns([pattern]).matches, rooted))), None)


def relocate(target: Target, out: str, discarded: list[str], is_input: bool) -> Iterator[str]:
    """Make links into the tree relative, and yield a warning for what will not work outside this run.

    `discarded` holds what the run wrote in the workspace and did not keep. The outputs of a target that
    `is_input` return to the workspace, where they can point at its other files.
    """
    entries = sorted(scratch.walk(out))
    links, files, programs = [], [], []
    for path, status in entries:
        if kind_of(status) == LINK and not _relink(target, out, path):
            links.append(path)
        elif kind_of(status) == FILE:
            content = _start_of(f"{out}/{path}", status.st_size)
            if OUT.encode() in content[path.endswith(".d") :]:  # a depfile starts with its output's name
                files.append(path)
            if status.st_mode & 0o100 and not (is_input or target.test or target.lock):
                programs += [path] if names_workspace(content) else []
    if links and not (is_input or target.lock):
        fix = "copy the file instead"
        yield f"{some(links)}: a link to something that is not among the outputs; {fix}"
    if files:
        cause = f"$HERMETIC_OUT ({OUT}) is written in it, and no dependant finds these outputs there"
        yield f"{some(files)}: {cause}; use a relative path, or a fixed prefix with DESTDIR"
    if programs:
        cause = f"the path {WORKSPACE} is built into it, and exists only in the sandbox"
        yield f"{some(programs)}: {cause}; have the program find its files by a relative path"
    if discarded and not entries and not target.test:
        fix = "list what to keep in `outputs`, write it under $HERMETIC_OUT, or set `test = true`"
        yield f"nothing was kept, and {some(discarded)} was thrown away; {fix}"


def _relink(target: Target, out: str, path: str) -> bool:
    """False if the link leads to a place of the sandbox that is not in the tree."""
    leads_to = os.readlink(f"{out}/{path}")
    if not leads_to.startswith("/"):  # one that was made in the workspace may lead to a source
        return os.path.exists(f"{out}/{path}") or not Patterns(target.outputs).matches(join(target.cwd, path))
    leads_to = os.path.normpath(leads_to)
    inner = below(leads_to, OUT)
    kept = below(leads_to, join(WORKSPACE, target.cwd))
    if inner is None and kept and os.path.lexists(f"{out}/{kept}"):
        inner = kept
    if inner is None:
        return not any(below(leads_to, folder) is not None for folder in (WORKSPACE, DEPS))
    os.unlink(f"{out}/{path}")
    os.symlink(os.path.relpath(f"/{inner}", os.path.dirname(f"/{path}")), f"{out}/{path}")
    return True


def _start_of(file: str, size: int) -> bytes:
    try:
        with open(file, "rb", buffering=0) as stream:
            return stream.read(min(size, _SEARCHED_BYTES))
    except OSError:
        return b""
