"""Checks whether a trace still holds, by listing what differs. `explain` prints the same list."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby

from hermetic.engine.caching.input_targets import InputTargets
from hermetic.engine.caching.requests import Sources, decode_matches
from hermetic.engine.in_place import InPlaceOutputs
from hermetic.engine.recipe import PARTS, Recipes, value_hash
from hermetic.graph import Target
from hermetic.store.codec import is_id
from hermetic.store.index import Answers, answers_of
from hermetic.store.objects import BLOB, Store
from hermetic.store.traces import COMPARED, CONFIG, ENV, GLOB, SOURCE, UNSET, Fact, HostSet, Request, Shallow
from paths import FILE, LINK, escape
from sandbox import Grants
from sandbox.rules.libraries import LOADER_CACHE, WHOLE
from sandbox.rules.shown import HOLDS, LIST, NO_EDGE, READ, STAT, UNDECLARED, UNDECLARED_HOST, View
from sandbox.rules.view import RunView

EVICTED = "its output is no longer in the store"


class Checker:
    """Compares stored traces with the project and the host as they are now."""

    def __init__(
        self, in_place: InPlaceOutputs, store: Store, recipes: Recipes, sources: Sources, recording: bool
    ) -> None:
        self.in_place = in_place
        self.project = in_place.project
        self._recording = recording
        self.store = store
        self._probe = store.probe
        self.recipes = recipes
        self.sources = sources
        self.input_targets = InputTargets(store, self.project)
        self.host_sets: dict[str, tuple[str, ...]] = {"": ()}  # how each differs from the host now
        self._changed: dict[str, set[str]] = {}  # by target, the paths that differed from one of its traces
        self._true_of_host: set[Fact] = set()  # host sets repeat each other

    def publish(self, trace: Shallow) -> None:
        """Take a target's result for settled, so that those which are shown its outputs can be judged."""
        self.in_place.publish(trace)
        self.input_targets.trees[trace.target] = trace.output

    def grants(self, target: Target, undeclared_deps: tuple[str, ...] = ()) -> Grants:
        """What a run of `target` may see. Runs and checks both ask here, so they cannot disagree."""
        if target.in_place:
            grant = self.in_place.grant(target, undeclared_deps)
            return Grants(paths=("",), record=self._recording, in_place=grant)
        always = (path for path in (target.recipe, target.item) if path is not None)
        caches = (escape(path) for path in target.tool_caches if not path.startswith("~/"))
        paths, hidden = (*target.implicit_inputs, *always), (*target.outputs, *caches)
        built = tuple(self.input_targets.placed(target).values())
        # A download is shown the same in every mode, so that an audit need not fetch it again.
        record = self._recording and not target.lock
        return Grants(target.inputs, paths, record, hidden=hidden, built=built)

    def recipe_changes(self, target: Target, trace: Shallow) -> list[str]:
        parts = self.recipes.parts(target)
        if trace.target == target.name and trace.recipe == parts:
            return []
        changed = [words for part, words in PARTS.items() if parts.get(part) != trace.recipe.get(part)]
        return [f"{words} changed" for words in changed or ["the recipe"]]

    def changes(self, target: Target, trace: Shallow) -> Iterator[str]:
        """Why the trace cannot be used, its recipe and its dependencies' trees aside."""
        yield from self.observed_changes(target, trace)
        lost_log = trace.log and self.store.get(BLOB, trace.log) is None
        if lost_log or self.store.tree(trace.output) is None:
            yield EVICTED

    def observed_changes(self, target: Target, trace: Shallow) -> Iterator[str]:
        granted: list[tuple[str, ...]] = []
        for request in trace.requests:
            yield from self._request_changes(target, request, granted)
        if clash := self.input_targets.clash(target):
            yield clash
        # In a plan, an input may be yet to be built.
        for view, facts in (
            self._epochs(target, trace, granted) if self.input_targets.are_known(target) else ()
        ):
            if target.lock:
                facts = [fact for fact in facts if not self._was_only_resized(view, fact)]
            yield from self._fact_changes(view, facts, self._changed.setdefault(target.name, set()))
        yield from self.host_changes(trace.host)

    def _was_only_resized(self, view: View, fact: Fact) -> bool:
        """Whether all that may be new in a `stat` fact is a file's size, which cannot bear on a download.

        cargo checks that each crate's first source is there, and an edit to one must not need the network.
        What a download reads has a fact of its own.
        """
        if fact.aspect != STAT or not fact.value.startswith(f"{FILE}:"):
            return False
        return view.look(fact.path).fact.rpartition(":")[0] == fact.value.rpartition(":")[0]

    def observe_again(self, target: Target, trace: Shallow) -> Iterator[Fact]:
        """The trace's facts, with the values that they have now. Raises OSError."""
        for view, facts in self._epochs(target, trace, self._granted(target, trace)):
            yield from (fact._replace(value=self._observe(view, fact.aspect, fact.path)) for fact in facts)

    def answers_now(self, target: Target, trees: Mapping[str, str | None], trace: Shallow) -> Answers:
        """What the trace's questions would be told today. `trees` has the dependencies that are resolved."""
        if trace.undeclared_deps or not self.input_targets.are_known(target):
            return Answers()
        try:
            requests = tuple(
                each._replace(value=self._answer(target, trees, each)) for each in trace.requests
            )
            now = replace(trace, requests=requests, facts=tuple(self.observe_again(target, trace)))
        except OSError:
            return Answers()
        in_part = {*target.deps} - target.whole_deps
        is_known = not target.in_place and all(edge.value and edge.key not in in_part for edge in now.edges)
        return answers_of(now) if is_known else answers_of(now)._replace(deps="")

    def _answer(self, target: Target, trees: Mapping[str, str | None], request: Request) -> str:
        kind, key, _, _ = request
        if kind in (ENV, CONFIG):
            return value_hash(self._probe.getenv(key) if kind == ENV else target.config.get(key))
        if kind in (SOURCE, GLOB):
            return (self.sources.source(key) if kind == SOURCE else self.sources.glob(key)).value
        return trees.get(key) or ""

    def last_view(self, target: Target, trace: Shallow) -> RunView:
        """What a run would be shown now, once it had made the trace's requests."""
        view = RunView(self.project, self.grants(target, trace.undeclared_deps))
        view.grant(path for paths in self._granted(target, trace) for path in paths)
        return view

    def _granted(self, target: Target, trace: Shallow) -> list[tuple[str, ...]]:
        granted: list[tuple[str, ...]] = []
        for request in trace.requests:
            list(self._request_changes(target, request, granted))
        return granted

    def _epochs(
        self, target: Target, trace: Shallow, granted: list[tuple[str, ...]]
    ) -> Iterator[tuple[View, Iterable[Fact]]]:
        """The facts of each epoch, with a view that has what was granted by then."""
        view, epoch = RunView(self.project, self.grants(target, trace.undeclared_deps)), 0
        for later, facts in groupby(trace.facts, key=lambda fact: fact.epoch):
            view.grant(path for paths in granted[epoch:later] for path in paths)
            epoch = later
            yield view, facts

    def _request_changes(
        self, target: Target, request: Request, granted: list[tuple[str, ...]]
    ) -> Iterator[str]:
        kind, key, value, _ = request
        if kind in (ENV, CONFIG):
            if (now := self._answer(target, {}, request)) != value:
                how = "was set" if value == UNSET else "was unset" if now == UNSET else "changed"
                yield f"{'environment variable' if kind == ENV else 'config key'} {key} {how}"
        elif kind in (SOURCE, GLOB):
            try:
                found = self.sources.source(key) if kind == SOURCE else self.sources.glob(key)
            except OSError as error:
                yield f"{error.filename} cannot be read: {error.strerror}"
                return
            granted.append(found.grants)
            if found.value != value:
                yield from _match_changes(key, self._matches(value), found.matches)

    def _matches(self, listing: str) -> dict[str, str] | None:
        return decode_matches(self.store.get(BLOB, listing) or b"") if is_id(listing) else None

    def host_changes(self, name: str) -> tuple[str, ...]:
        """Each host set is checked once a build, however many traces share it."""
        unchecked: list[tuple[str, HostSet]] = []
        first = name
        while name not in self.host_sets:
            if host := self.store.trace(HostSet, name):
                unchecked.append((name, host))
                name = host.parent
            else:
                self.host_sets[name] = ("the record of its toolchain is no longer in the store",)
        for name, host in reversed(unchecked):
            if self._probe.disturbed:
                self._true_of_host.clear()
            facts = [fact for fact in host.facts if fact not in self._true_of_host]
            if not (changes := tuple(self._fact_changes(self.project.host, facts, set()))):
                self._true_of_host.update(facts)
            self.host_sets[name] = (*self.host_sets[host.parent], *changes)
        return self.host_sets[first]

    def forget_host(self, name: str) -> None:
        """Check this host set anew, unless it holds: it may have been missing from the store until now."""
        if self.host_sets.get(name) or self._probe.disturbed:
            self.host_sets.pop(name, None)

    def _fact_changes(self, view: View, facts: Iterable[Fact], suspects: set[str]) -> Iterator[str]:
        """The `suspects` are tried first, since an edit usually undoes older traces too. It adds to them."""
        # A file's `stat` sorts after its `read`, but says more, and must hold before anything is opened.
        changed: set[str] = set()
        for _, aspect, path, before in sorted(
            facts, key=lambda fact: (fact.path not in suspects, fact.aspect != STAT)
        ):
            if path in changed:
                continue
            try:
                now = self._observe(view, aspect, path)
            except OSError as error:
                now = None
                yield f"{self._name(path)} cannot be read: {error.strerror}"
            if now != before:
                changed.add(path)
                suspects.add(path)
                if now is not None:
                    yield _describe(self._name(path), aspect, before, now)

    def _name(self, path: str) -> str:
        relative = self.project.relative(path)
        return path if relative is None else relative or "."

    def _observe(self, view: View, aspect: str, path: str) -> str:
        if aspect == LIST:
            return view.listing(path).fact
        if aspect == HOLDS:
            return str(view.holds(path))
        shown = view.look(path)
        if aspect in (READ, COMPARED) and shown.kind == FILE:
            return shown.digest or self._probe.digest(shown.real)
        return shown.fact


def _match_changes(key: str, before: dict[str, str] | None, now: dict[str, str]) -> Iterator[str]:
    if before is None or before == now:
        yield f"{key} changed"
        return
    for path in sorted(before.keys() | now.keys()):
        if before.get(path) != now.get(path):
            how = "was created" if path not in before else "changed" if path in now else "was deleted"
            yield f"{path} {how}"


def _split(fact: str) -> tuple[str, str, str]:
    """A `stat` fact as verdict, kind and the rest."""
    verdict, _, rest = fact[1:].partition(":") if fact.startswith("!") else ("", "", fact)
    kind, _, detail = rest.partition(":")
    return verdict, kind, detail


def _describe(name: str, aspect: str, before: str, now: str) -> str:
    if aspect != STAT:
        return f"{name} changed" if aspect in (READ, COMPARED) else f"the listing of {name} changed"
    folder, _, library = name.rpartition("/")
    if folder == LOADER_CACHE:
        return f"{folder} changed" + f" for {library}" * (library != WHOLE)
    (old_verdict, old_kind, old_detail), (verdict, kind, detail) = _split(before), _split(now)
    if before == "absent":
        return f"{name} was created"
    if now == "absent":
        return f"{name} was deleted"
    if verdict != old_verdict:
        lost = {
            UNDECLARED: "is no longer declared",
            UNDECLARED_HOST: "is no longer allowed",
            NO_EDGE: "lost its edge",
        }
        return f"{name} {lost.get(verdict, 'is now declared')}"
    if verdict and "absent" in (kind, old_kind):
        return f"{name} is undeclared, and this mode {'hides' if kind == 'absent' else 'serves'} it"
    if kind == old_kind == LINK:
        return f"the link {name} now points to {detail}"
    if kind == old_kind == FILE and detail[:1] != old_detail[:1]:
        return f"the executable bit of {name} changed"
    if kind == old_kind == FILE and detail.count("~") != old_detail.count("~"):
        return f"{name} is {'now' if '~' in detail else 'no longer'} taken for a leftover"
    if kind == old_kind == FILE and detail.partition(":")[0] != old_detail.partition(":")[0]:
        return f"the mode of {name} changed"
    return f"{name} changed"
