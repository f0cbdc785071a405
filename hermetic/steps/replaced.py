"""Once a run has been added, saves each file that hermetic did not write: the plain tool might leave it."""

from collections.abc import Iterable, Mapping

from hermetic.report import some
from hermetic.steps.attempt import Attempt
from hermetic.steps.effects import Effect
from hermetic.steps.workspace import Workspace
from sandbox.observed.journal import Settings

_FOLDER = "build/replaced"


def guarded(view: Settings, workspace: Workspace, attempt: Attempt) -> Settings:
    """The view in which the file server saves each such file before the step changes it."""
    with workspace.writing() as store:
        return view._replace(copies=f"{store.root}/{_FOLDER}", expendable=_own_products(workspace, attempt))
    return view


def keep(workspace: Workspace, attempt: Attempt, paths: Iterable[str]) -> dict[str, str]:
    """Saves files that are about to be replaced out of the file server's sight. Returns the copies."""
    from sandbox.observed.copies import keep_copy

    with workspace.writing() as store:
        foreign, folder = {*paths} - _own_products(workspace, attempt), f"{store.root}/{_FOLDER}"
        return {path: keep_copy(path, workspace.project.tops[0], folder) for path in foreign}
    return {}


def mention(workspace: Workspace, attempt: Attempt, copies: Mapping[str, str]) -> None:
    """Only for a run that was itself added, and only where the file is no longer what its copy is."""
    changed = [path for path, copy in copies.items() if copy and attempt.owed]
    changed = [path for path in changed if _content(workspace, path) != _content(workspace, copies[path])]
    if changed:
        files, where = some(sorted(map(workspace.relative, changed))), copies[min(changed)]
        where = where if len(changed) == 1 else f"{workspace.store.root}/{_FOLDER}"
        workspace.warn(f"a run of {attempt.step.name} was added, and replaced {files}; see {where}")


def _content(workspace: Workspace, path: str) -> str:
    return workspace.disk.now(path).split(":")[-1]


def _own_products(workspace: Workspace, attempt: Attempt) -> frozenset[str]:
    previous = attempt.previous
    if previous and previous.effect == Effect.NO_SOURCE.name:  # such as a key, which no run would bring back
        return frozenset(attempt.written)
    paths = (*attempt.written, *(previous.outputs if previous else ()))
    return frozenset(path for path in paths if workspace.disk.now(path) == attempt.known_output(path))
