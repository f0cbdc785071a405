"""A build as `hermetic build --mode record` does it, with ninja's output and exit status."""

import os
import sys
from dataclasses import replace

from hermetic.cli.ninja.arguments import Arguments
from hermetic.cli.ninja.status import Status, status_format
from hermetic.cli.perform import perform
from hermetic.errors import Exit, HermeticError, UsageError
from hermetic.graph import Graph
from hermetic.options import Options
from hermetic.report import Report, printable
from hermetic.reports import text, wording
from hermetic.reports.terminal import wants_colour
from sandbox import join

_UNLIMITED_JOBS = 256  # for -j 0; each run needs a sandbox, so there must be some bound


def build(arguments: Arguments) -> int:
    options, format = _options(arguments), status_format()
    statuses: list[Status] = []
    before: dict[str, list[int | None]] = {}
    outputs: dict[str, list[str]] = {}

    def events(graph: Graph) -> Status:
        for name in graph.closure(graph.select(options.targets)):
            if step := graph.targets[name].in_place:
                outputs[name] = [join(graph.root, path) for path in step.outputs]
                before[name] = list(map(_version, outputs[name]))
        statuses.append(Status(arguments, format, graph, list(outputs)))
        return statuses[-1]

    try:
        report = perform(options, events=events)
    finally:
        for status in statuses:
            status.close()
    hits = [
        result.name for result in report.targets if result.status in wording.HITS and result.name in outputs
    ]
    if arguments.dry_run:
        for result in report.targets:
            if result.reasons or result.status == "failed":
                statuses[-1].finished(result)
        restored = [name for name in hits if None in before[name]]
    else:
        restored = [name for name in hits if before[name] != list(map(_version, outputs[name]))]
    return _conclude(arguments, report, len(restored))


def _options(arguments: Arguments) -> Options:
    cwd, file = os.getcwd(), os.path.abspath(arguments.file)
    store = os.environ.get("HERMETIC_STORE")
    jobs = len(os.sched_getaffinity(0)) if arguments.jobs is None else arguments.jobs or _UNLIMITED_JOBS
    if not os.path.exists(file):
        raise UsageError(f"loading '{arguments.file}': No such file or directory")
    return Options(
        cwd,
        tuple(arguments.words),
        file,
        build_folder=None if os.path.dirname(file) == cwd else cwd,
        store=os.path.abspath(store) if store else None,
        host_paths=tuple(map(os.path.abspath, _listed("HERMETIC_HOST", ":"))),
        pass_env=tuple(_listed("HERMETIC_PASS_ENV", ",")),
        mode="record",
        plan=arguments.dry_run,
        jobs=jobs,
        keep_going=arguments.max_failures != 1,
        max_failures=arguments.max_failures,
        max_load=arguments.max_load,
    )


def _listed(variable: str, separator: str) -> list[str]:
    """Ninja's command line has no room for --host and --pass-env."""
    return [word for word in os.environ.get(variable, "").split(separator) if word]


def _version(path: str) -> int | None:
    try:
        return os.lstat(path).st_ino
    except OSError:
        return None


def _conclude(arguments: Arguments, report: Report, restored: int) -> int:
    if report.error_status == Exit.INTERRUPTED:
        raise KeyboardInterrupt
    if report.violations:
        sys.stderr.write(text.summary(replace(report, error=None), wants_colour(sys.stderr)))
    else:
        sys.stderr.writelines(f"ninja: warning: {printable(warning)}\n" for warning in report.warnings)
    sys.stderr.flush()
    if report.error:
        raise HermeticError(report.error)
    if report.exit_status:
        print("ninja: build stopped: subcommand failed.")
        return 1
    worked = any(
        result.is_run
        and (result.status in wording.RUNS or result.reasons)
        and result.status not in wording.HITS
        for result in report.targets
    )
    if restored and not arguments.quiet:
        verb = "would restore" if arguments.dry_run else "restored"
        print(f"hermetic: {verb} the outputs of {wording.plural(restored, 'step')} from the cache")
    elif not (worked or arguments.quiet):
        print("ninja: no work to do.")
    return 0
