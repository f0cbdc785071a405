"""A manifest's targets see what `inputs` grants, and keep what is in $HERMETIC_OUT or matches `outputs`."""

from functools import lru_cache

from hermetic.engine.policies import Policy
from hermetic.graph import Target
from paths import Patterns, escape
from sandbox import Grants
from sandbox.rules.shown import UNDECLARED
from sandbox.rules.view import Project

_compiled = lru_cache(maxsize=64)(Patterns)


class ManifestPolicy(Policy):
    def __init__(self, project: Project, recording: bool) -> None:
        self.project = project
        self._recording = recording

    def grants(self, target: Target, undeclared_deps: tuple[str, ...] = (), record: bool = False) -> Grants:
        always = (path for path in (target.recipe, target.item) if path is not None)
        caches = (escape(path) for path in target.tool_caches if not path.startswith("~/"))
        paths, hidden = (*target.implicit_inputs, *always), (*target.outputs, *caches)
        return Grants(target.inputs, paths, record or self._recording, hidden=hidden)

    def hides(self, kind: str) -> bool:
        return kind != UNDECLARED or not self._recording

    def is_output(self, target: Target, path: str) -> bool:
        return _compiled(target.outputs).matches(path)
