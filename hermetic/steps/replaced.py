"""Once a run has been added, saves each file that hermetic did not write: the plain tool might leave it."""

import os
from collections.abc import Iterable, Mapping

from hermetic.steps.attempt import Attempt
from hermetic.steps.effects import Effect
from hermetic.steps.workspace import Workspace
from hermetic.store.objects import BLOB
from hermetic.store.step_records import Ending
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


def keep_edited(workspace: Workspace, attempt: Attempt) -> None:
    """Saves an edited target. The tool finds it due, but perhaps only since an earlier build added a run."""
    previous, targets = attempt.previous, attempt.step.targets
    is_known = previous and previous.ending == Ending.DONE and not previous.effect
    if is_known and (edited := [path for path in targets if _is_edited(workspace, attempt, path)]):
        keep(workspace, attempt, edited)


def _is_edited(workspace: Workspace, attempt: Attempt, path: str) -> bool:
    return os.path.isfile(path) and workspace.disk.now(path) != attempt.known_output(path)


def mention(workspace: Workspace, attempt: Attempt, copies: Mapping[str, str]) -> None:
    """Names the files that were lost to an added run, or to a known step after it."""
    is_news = attempt.owed or (attempt.previous and not attempt.previous.effect)
    changed = [path for path, copy in copies.items() if copy and is_news]
    changed = [path for path in changed if _content(workspace, path) != _content(workspace, copies[path])]
    changed = [path for path in changed if not _is_stored(workspace, copies[path])]
    if changed:
        from hermetic.report import some

        files, where = some(sorted(map(workspace.relative, changed))), copies[min(changed)]
        where = where if len(changed) == 1 else f"{workspace.store.root}/{_FOLDER}"
        workspace.warn(f"once a run was added, {attempt.step.name} replaced {files}; see {where}")


def _is_stored(workspace: Workspace, path: str) -> bool:
    """Then some step has written it."""
    return not os.path.islink(path) and os.path.exists(workspace.store.path(BLOB, _content(workspace, path)))


def _content(workspace: Workspace, path: str) -> str:
    return workspace.disk.now(path).split(":")[-1]


def _own_products(workspace: Workspace, attempt: Attempt) -> frozenset[str]:
    previous = attempt.previous
    if previous and previous.effect == Effect.NO_SOURCE.name:  # such as a key, which no run would bring back
        return frozenset(attempt.written)
    paths = (*attempt.written, *(previous.outputs if previous else ()))
    return frozenset(path for path in paths if workspace.disk.now(path) == attempt.known_output(path))
