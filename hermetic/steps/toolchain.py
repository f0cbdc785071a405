"""What a step may read without declaring it, because it belongs to a tool and not to the project."""

import os
from collections.abc import Mapping
from functools import cached_property

from hermetic.probe import Probe
from hermetic.steps import names
from hermetic.steps.step import Step
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import StepRecord
from paths import below


class Toolchain:
    def __init__(self, workspace: Workspace, environment: Mapping[str, str]) -> None:
        self._workspace = workspace
        self._environment = environment
        self._allowed: dict[Step, tuple[str, ...]] = {}
        self._installed: dict[str, bool] = {"/": False}

    def holds(self, step: Step, record: StepRecord, path: str) -> bool:
        """For a path outside the project and the system's own folders."""
        home = os.path.realpath(self._environment.get("HOME") or "/")
        if (below(path, home) or "").startswith(".") or "/.git/" in path or self.is_installed(path):
            return True
        if step not in self._allowed:
            self._allowed[step] = self._host_paths(step, record)
        return any(below(path, folder) is not None for folder in self._allowed[step])

    def _host_paths(self, step: Step, record: StepRecord) -> tuple[str, ...]:
        from hermetic.boundary.host import Host, searched_by
        from hermetic.source import Source

        options = self._workspace.options
        host = Host(Source("", options.cwd, self._probe), self._workspace.project)
        for folder in filter(os.path.isabs, self._environment.get("PATH", "").split(":")):
            if not (
                folder.rstrip("/").endswith("/bin") and host.allow_folder(os.path.dirname(folder.rstrip("/")))
            ):
                host.allow_folder(folder)
        for program in record.programs:
            host.locate(program)
        for folder in searched_by([f" {step.text}"]):
            host.allow_folder(os.path.normpath(os.path.join(step.folder, folder)))
        lists = (self._environment.get(name, "") for name in (*names.SEARCH_PATHS, *names.CACHE_VARIABLES))
        homes = (value for name, value in self._environment.items() if name.endswith(names.TOOL_HOMES))
        searched = filter(os.path.isabs, ":".join((*lists, *homes)).split(":"))
        for path in (*step.inputs, *searched):
            if not self._workspace.harvester.is_inside(path) and os.path.exists(path):
                host.allow_input(os.path.realpath(path))
        return (*host.paths, *map(os.path.realpath, options.host_paths))

    @cached_property
    def _probe(self) -> Probe:
        return Probe()

    def is_installed(self, path: str) -> bool:
        """Whether it lies in a virtual environment, which may well be inside the project."""
        folder = os.path.dirname(path)
        if folder not in self._installed:
            is_marked = folder not in self._workspace.project.tops and os.path.exists(f"{folder}/pyvenv.cfg")
            self._installed[folder] = is_marked or self.is_installed(folder)
        return self._installed[folder]
