"""A build as `hermetic build --mode record` does it, with ninja's output and exit status."""

import os
import sys
from contextlib import redirect_stderr
from dataclasses import replace
from typing import TYPE_CHECKING

from hermetic.cli.ninja.arguments import Arguments
from hermetic.cli.ninja.status import Status, status_format
from hermetic.cli.perform import perform
from hermetic.errors import Exit, HermeticError, UsageError
from hermetic.options import Options
from hermetic.report import Report, printable
from hermetic.reports import text, wording
from hermetic.reports.terminal import wants_colour

if TYPE_CHECKING:
    from hermetic.graph import Graph

_UNLIMITED_JOBS = 256  # for -j 0; each run needs a sandbox, so there must be some bound


def build(arguments: Arguments) -> int:
    return _Build(arguments).run()


class _Build:
    def __init__(self, arguments: Arguments) -> None:
        self._arguments = arguments
        self._format = status_format()
        self._status: Status | None = None  # stays None if nothing has changed since the last build
        self._outputs: dict[str, dict[str, int | None]] = {}  # each step's, with their inodes at the start
        self._stale = False
        self._errors = sys.stderr

    def run(self) -> int:
        try:
            with redirect_stderr(sys.stdout):  # where ninja shows the generator's output
                report = perform(_options(self._arguments), events=self._begin)
            if self._status and self._arguments.dry_run:
                for result in sorted(report.targets, key=lambda result: result.status not in wording.HITS):
                    self._status.finished(result)
        finally:
            if self._status:
                self._status.close()
        return self._conclude(report)

    def _begin(self, graph: "Graph") -> Status:
        from hermetic.checkout import plain_ninja
        from hermetic.frontends.ninja import NinjaGraph

        if not isinstance(graph, NinjaGraph):
            raise UsageError(f"{graph.file} is not a ninja file; build it with `hermetic build -f`")
        for name in graph.closure(graph.select(self._arguments.words)):
            if step := graph.targets[name].in_place:
                paths = (os.path.join(graph.root, path) for path in step.outputs)
                self._outputs[name] = {path: _inode(path) for path in paths}
        if self._arguments.dry_run:  # Meson asks with -n whether the build file is up to date
            file = graph.parsed
            for edge in plain_ninja.outdated(file, file.own_paths):
                self._stale = True
                print(printable(file.value(edge, "description") or file.command(edge)))
        self._status = Status(self._arguments, self._format, graph, list(self._outputs), self._errors)
        return self._status

    def _was_restored(self, name: str) -> bool:
        """For a cache hit. In a dry run, whether it would be."""
        before = self._outputs.get(name, {})
        if self._arguments.dry_run:
            return None in before.values()
        return any(_inode(path) != inode for path, inode in before.items())

    def _conclude(self, report: Report) -> int:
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
        hits = (result.name for result in report.targets if result.status in wording.HITS)
        restored = sum(map(self._was_restored, hits))
        if restored and not self._arguments.quiet:
            verb = "would restore" if self._arguments.dry_run else "restored"
            print(f"hermetic: {verb} the outputs of {wording.plural(restored, 'step')} from the cache")
        elif not (self._arguments.quiet or self._stale or (self._status and self._status.done)):
            print("ninja: no work to do.")
        return 0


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


def _inode(path: str) -> int | None:
    try:
        return os.lstat(path).st_ino
    except OSError:
        return None
