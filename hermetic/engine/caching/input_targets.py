"""The targets among a target's inputs: which trees they stand for in this build, and whether those clash."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from hermetic.graph import Target
from hermetic.store.objects import CACHE, Store
from hermetic.store.trees import Tree
from paths import FOLDER, Patterns, escape, join
from sandbox.rules.built import Built, Placed
from sandbox.rules.shown import ABSENT, Shown
from sandbox.rules.view import ProjectView


class _StoredOutputs:
    """Answers from the tree's manifest, so that a trace can be checked while the files are elsewhere."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._listings: dict[str, dict[str, str]] = defaultdict(dict)
        for path, entry in tree.items():
            folder, _, name = path.rpartition("/")
            self._listings[folder][name] = entry.kind

    def look(self, path: str) -> Shown:
        entry = self._tree.get(path)
        return entry._replace(withheld=0).shown() if entry else ABSENT

    def entries(self, folder: str) -> Mapping[str, str]:
        return self._listings.get(folder, {})


class InputTargets:
    def __init__(self, store: Store, project: ProjectView) -> None:
        self.trees: dict[str, str] = {}  # of each target that is resolved
        self._store = store
        self._project = project
        self._outputs: dict[str, _StoredOutputs] = {}
        project.outputs_in = self._outputs_in

    def _outputs_in(self, folder: str) -> _StoredOutputs:
        if folder not in self._outputs:
            self._outputs[folder] = _StoredOutputs(self._store.tree(folder.rpartition("/")[2]) or {})
        return self._outputs[folder]

    def are_known(self, target: Target) -> bool:
        return all(each.name in self.trees for each in target.input_targets)

    def placed(self, target: Target) -> dict[str, Placed]:
        return {
            each.name: Placed(each.base, self._store.path(CACHE, self.trees[each.name]), each.outputs)
            for each in target.input_targets
            if each.name in self.trees
        }

    def clash(self, target: Target) -> str | None:
        """Why the target cannot be shown all its inputs: two of them give the same path."""
        if not target.input_targets:
            return None
        layers = {name: Built([each], self._outputs_in) for name, each in self.placed(target).items()}
        for cache in target.tool_caches:
            if maker := next((name for name, layer in layers.items() if layer.look(cache)), None):
                return f"its input {maker} gives {cache}, which is one of its tool-caches; move one of them"
        return next(self._clashes(target, layers, "", in_checkout=True), None)

    def _clashes(
        self, target: Target, layers: Mapping[str, Built], folder: str, in_checkout: bool
    ) -> Iterator[str]:
        """Enters only the folders that two inputs share, so a large tree by itself costs nothing."""
        project = self._project
        sources = project.disk.entries(join(project.layout.root, folder)) if in_checkout else {}
        makers: dict[str, dict[str, str]] = defaultdict(dict)
        for maker, layer in layers.items():
            for name, kind in layer.entries(folder).items():
                makers[name][maker] = kind
        for name, kinds in sorted(makers.items()):
            path, (first, *others) = join(folder, name), kinds
            are_folders = set(kinds.values()) == {FOLDER}
            is_old_copy = name in sources and any(layers[maker].hides(path) for maker in kinds)
            if others and not are_folders:
                yield f"its inputs {first} and {others[0]} both give {path}; move one of the two outputs"
            merges = are_folders and (is_old_copy or sources.get(name) == FOLDER)
            is_source = name in sources and not merges and not project.ignored.matches(path)
            if is_source and (entry := _entry_for(target, path, is_old_copy)):
                fix = f'remove one, or leave the checkout\'s out with "!{escape(path)}" before {first}'
                yield f'its inputs "{entry}" and {first} both give {path}; {fix}'
            shared = sources.get(name) == FOLDER and not is_old_copy
            if are_folders and (others or shared):
                yield from self._clashes(target, {maker: layers[maker] for maker in kinds}, path, shared)


def _entry_for(target: Target, path: str, is_old_copy: bool) -> str | None:
    """The entry of `inputs` that asks for the checkout's file. Only its very name asks for an old copy."""
    if not Patterns(target.inputs).matches(path) or Patterns(target.outputs).matches(path):
        return None
    if is_old_copy:
        return escape(path) if escape(path) in target.inputs else None
    return next(entry for entry in reversed(target.inputs) if Patterns([entry]).matches(path))
