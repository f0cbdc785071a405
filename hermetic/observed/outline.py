"""The top tool's steps as a graph, for the commands that only list targets or look for the store."""

from hermetic.graph import Graph, Target
from hermetic.observed.opening import opened
from hermetic.options import Options
from hermetic.source import Source
from hermetic.steps.account import deps_of
from hermetic.steps.build import Build


def load(source: Source, _: str) -> Graph:
    given = source.cwd, source.goals, source.file, source.root, source.store
    with opened(Options(*given, host_paths=source.host_paths, plan=True)) as build:
        build.driver.follow(build.driver.start, None)
        build.driver.check_file()
        graph = outline(build)
        names = [goal for goal in source.goals if goal in graph.targets or "=" not in goal]
        graph.aliases = dict(zip(names, graph.default, strict=False))
        return graph


def outline(build: Build) -> Graph:
    driver, workspace = build.driver, build.workspace
    steps = {step.name: step for step in driver.all_steps()}
    targets = {
        name: Target(
            name,
            *driver.place(step, troubled=False),
            command=("/bin/sh", "-c", step.text) if step.recipe else (),
            deps=tuple(filter(steps.__contains__, deps_of(step))),
            outputs=tuple(map(workspace.relative, step.targets)) if step.recipe else (),
            test=name == ("test" if "test" in steps else "check"),
        )
        for name, step in steps.items()
    }
    return Graph(
        driver.format,
        driver.file,
        workspace.project.root,
        targets,
        tuple(filter(targets.__contains__, driver.goals())),
        advice=lambda *_: "",
        store=workspace.store.root,
        warnings=tuple(workspace.warnings),
    )
