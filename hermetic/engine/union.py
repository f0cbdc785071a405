"""Targets that run nothing: a `foreach` holds its items' trees, and an alias holds none."""

from hermetic.engine.recipe import Recipes
from hermetic.engine.resolution import Resolution
from hermetic.graph import Target
from hermetic.probe import digest_of
from hermetic.report import Status
from hermetic.store import trees
from hermetic.store.objects import Store
from hermetic.store.traces import DEP, Request, Shallow
from hermetic.store.trees import Tree


def status_of(deps: list[Resolution]) -> Status:
    statuses = {dep.status for dep in deps}
    ranked: tuple[Status, ...] = ("ran", "ran-outside", "ran-remote", "remote-hit", "shallow-hit")
    return next((status for status in ranked if status in statuses), "deep-hit")


def combine(store: Store, recipes: Recipes, plan: bool, target: Target, deps: list[Resolution]) -> Resolution:
    merged: Tree = {}
    makers: dict[str, str] = {}
    for dep in deps if target.union else ():
        for path, entry in (store.tree(dep.tree or "") or {}).items():
            if merged.setdefault(path, entry) != entry:
                clash = f"{makers[path]} and {dep.target.name} both produce {path}; name it after the item"
                return Resolution(target, "failed", error=clash)
            makers.setdefault(path, dep.target.name)
    tree = digest_of(trees.encode(merged)) if plan else store.put_tree(merged)
    edges = tuple(Request(DEP, dep.target.name, dep.tree or "") for dep in deps)
    return Resolution(
        target, status_of(deps), Shallow(target.name, recipes.parts(target), tree, requests=edges)
    )
