"""Turns a verdict into traces: keyed on what the result depends on, and free of the path where it is."""

import os
from collections.abc import Iterator

from hermetic import folders_above
from hermetic.reproduce.axes import Axis
from hermetic.steps import facts, portable, variables
from hermetic.steps.cache import EVERY_VARIABLE
from hermetic.steps.verify.blame import Passed
from hermetic.steps.verify.rerun import Also, Rerun, Reruns
from hermetic.store import step_traces
from hermetic.store.objects import BLOB
from hermetic.store.step_traces import StepTrace


def reject(reruns: Reruns) -> None:
    """Also takes back the copies that other checkouts were given, when it seemed to pass."""
    store, record = reruns.build.workspace.store, reruns.record
    with reruns.build.workspace.writing():
        for key, name in (*record.traces, *_portable_copies(reruns)):
            reruns.build.cache.reject(key, name)
        for key, name in record.traces:  # the run that it came from is the same result
            if (trace := store.trace(StepTrace, name)) and trace.depends is not None:
                reruns.build.cache.reject(key, store.put_trace(trace._replace(depends=None)))


def _portable_copies(reruns: Reruns) -> Iterator[list[str]]:
    store = reruns.build.workspace.store
    for index, line in reruns.lines.items():
        key, read = reruns.keys[index].portable, {*variables.files_read(line.facts).values()}
        for name in store.record(key).shallow if key else ():
            if (trace := store.trace(StepTrace, name)) and {
                *variables.files_read(trace.facts).values()
            } == read:
                yield [key, name]


def certify(reruns: Reruns, passed: Passed) -> None:
    workspace, cache, record = reruns.build.workspace, reruns.build.cache, reruns.record
    traces: dict[str, str] = {}
    with workspace.writing() as store:
        for key, name in record.traces:
            if not (trace := store.trace(StepTrace, name)):
                continue
            if trace.above is None:
                traces[key] = store.put_trace(_keyed(reruns, trace, passed))
                if traces[key] != name:
                    # Its facts were too few, unless only the path matters, which its key has.
                    was_unsound = {*(record.depends or ())} - {Axis.PATH}
                    (cache.reject if was_unsound else cache.drop)(key, name)
            elif passed.moved and trace.depends == record.depends:
                traces[key] = name
            else:
                cache.reject(key, name)
        for index, layouts in _movable_lines(reruns, passed.moved) if passed.moved else ():
            keys = reruns.keys[index]
            if keys.portable and passed.moved and (trace := store.trace(StepTrace, traces[keys.exact])):
                traces[keys.portable] = store.put_trace(_portable(reruns, trace, passed.moved, layouts))
        for key, name in traces.items():
            cache.offer(key, name, is_verified=not record.depends)
    record.traces = [[key, name] for key, name in traces.items()]


def _keyed(reruns: Reruns, trace: StepTrace, passed: Passed) -> StepTrace:
    workspace, depends = reruns.build.workspace, passed.depends
    known = {key: value for key, value in trace.facts.items() if key[0] != facts.EXAMINED}
    host, environment = (
        dict(workspace.fact_set(name) or {"/": "?"}) for name in (trace.host, trace.environment)
    )
    host.pop(facts.PROCESSOR, None)
    for key, value in trace.facts.items():
        if Axis.FILE_TIMES in depends and (key[0] == facts.LISTING or value[:1] in (facts.READ, facts.SEEN)):
            known[facts.TIME + facts.path_of(key)] = workspace.disk.now(facts.TIME + facts.path_of(key))
        if Axis.LISTING_ORDER in depends and key[0] == facts.LISTING:
            known[facts.ORDER + key[1:]] = workspace.disk.now(facts.ORDER + key[1:], value)
    if reruns.compiles_for_native or reruns.reads_processor:
        host[facts.PROCESSOR] = workspace.disk.now(facts.PROCESSOR)
    if Axis.MACHINE in depends or Axis.LISTING_ORDER in depends:  # it may list a folder that it has made
        host[facts.MACHINE] = workspace.disk.now(facts.MACHINE)
    if Axis.ENVIRONMENT in depends:
        environment[EVERY_VARIABLE] = ""
    if passed.moved:
        trace = _with_streams_apart(reruns, trace, passed.moved)
    sets = {"host": workspace.put_facts(host), "environment": workspace.put_facts(environment)}
    return trace._replace(facts=known, depends=reruns.record.depends, **sets)  # type: ignore[arg-type]


def _with_streams_apart(reruns: Reruns, trace: StepTrace, moved: Rerun) -> StepTrace:
    """If the rerun shows that all of a joined log went to one stream, it can be replayed to two as well."""
    log = (
        reruns.build.workspace.store.get(BLOB, trace.logs[0])
        if trace.streams[:2] == "f=" and trace.logs[0]
        else None
    )
    lines = moved.move.data(log or b"").splitlines()
    printed = [{*each.splitlines()} for each in moved.run.logs]
    for stream, order in ((0, 1), (1, -1)):
        if lines and printed[stream].issuperset(lines) and printed[1 - stream].isdisjoint(lines):
            return trace._replace(streams=f"ff{trace.streams[2:]}", logs=trace.logs[::order])
    return trace


def _movable_lines(reruns: Reruns, moved: Rerun) -> Iterator[tuple[int, dict[str, str]]]:
    """The commands that did just the same at the other path, each with the layouts of its depfiles."""
    run, store = moved.run, reruns.build.workspace.store
    if run.journal.used_old_place or any(map(_ancestors(reruns, moved).__contains__, run.journal.listed)):
        return
    printed, unlike = {line for log in run.logs for line in log.splitlines()}, set[str]()
    for index, trace in sorted(reruns.lines.items()):
        is_last, layouts = index == len(reruns.script.commands) - 1, {}
        logs = (moved.move.data(store.get(BLOB, log) or b"?") for log in trace.logs if log)
        is_same = unlike.isdisjoint(trace.facts) and all(printed.issuperset(log.splitlines()) for log in logs)
        for number, output in enumerate(trace.outputs):
            if output.kind in (step_traces.FILE, step_traces.LINK):
                file = run.upper + (output.path if is_last else reruns.copy_of(index, number))
                if reruns.build.workspace.disk.now(file) != (recorded := run.attempt.left_true(output)):
                    unlike.add(output.path)
                    layouts[output.path] = reruns.layout_of(output.path, recorded, file, moved.move) or ""
        if is_same and all(layouts.values()):
            yield index, layouts


def _ancestors(reruns: Reruns, moved: Rerun) -> set[str]:
    """The folders that were made to hold the moved checkout."""
    above = {each for top in moved.move.places.values() for each in folders_above(top)[1:]}
    return {folder for folder in above if folder.startswith(reruns.place.folder)}


def _portable(reruns: Reruns, trace: StepTrace, moved: Rerun, layouts: dict[str, str]) -> StepTrace:
    workspace, move, journal = reruns.build.workspace, reruns.build.cache.to_neutral, moved.run.journal
    ancestors = _ancestors(reruns, moved)
    missed = (os.path.split(path) for path, found in journal.found.items() if not found)
    own = {folder for top in workspace.project.tops for folder in folders_above(top)} - journal.found.keys()
    host = {key: value for key, value in (workspace.fact_set(trace.host) or {}).items() if key not in own}
    environment = variables.hashes(move.environment(reruns.script.environment, reruns.step.folder))
    if EVERY_VARIABLE in (workspace.fact_set(trace.environment) or ()):
        environment[EVERY_VARIABLE] = ""
    # A rule may declare a file that holds the path, as CMake's flags.make, which its command never looks at.
    unseen = (
        path for path, value in trace.facts.items() if value[:1] == facts.SEEN and path not in journal.found
    )
    local = [path for path in unseen if move.data(text := facts.start_of(path, 1 << 20)) != text]
    trace = trace._replace(
        facts=trace.facts | dict.fromkeys(local, facts.EXISTS),
        host=workspace.put_facts(host),
        environment=workspace.put_facts(environment),
        above=sorted({name for folder, name in missed if folder in ancestors}),
        depfiles=layouts,
        suits_awkward_paths=Also.AWKWARD_PATH in moved.varied,
    )
    return portable.with_texts_moved(portable.moved(trace, move), move, workspace.store)
