"""A manifest's targets see what `inputs` grants, and write to $HERMETIC_OUT."""

from hermetic.engine.policies import Policy
from hermetic.graph import Target
from sandbox import UNDECLARED, Grants, Project


class ManifestPolicy(Policy):
    def __init__(self, project: Project, recording: bool) -> None:
        self.project = project
        self._recording = recording

    def grants(self, target: Target, undeclared_deps: tuple[str, ...] = (), record: bool = False) -> Grants:
        always = (path for path in (target.recipe, target.item) if path is not None)
        return Grants(target.inputs, (*target.implicit_inputs, *always), record or self._recording)

    def hides(self, kind: str) -> bool:
        return kind != UNDECLARED or not self._recording
