"""The report options: the baseline, and the files that CI picks up."""

import contextlib
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import click

from hermetic.cli import flags
from hermetic.cli.output import emit
from hermetic.cli.perform import perform_and
from hermetic.errors import Exit, HermeticError, UsageError
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import NOT_REPRODUCIBLE, Report

if TYPE_CHECKING:
    from hermetic.build import AfterBuild
    from hermetic.reports.baseline import Entry

_FORMATS = ("sarif", "junit", "html", "trace")  # each is a flag and a writer


def _file_option(name: str, purpose: str) -> Callable[[Any], Any]:
    return click.option(name, metavar="FILE", type=click.Path(dir_okay=False, readable=False), help=purpose)


patch = _file_option("--patch", "Write what --fix would change to FILE, as a diff, and edit nothing.")
write_baseline = _file_option("--write-baseline", "Accept what is found today, and list it in FILE.")
files = flags.group(
    _file_option("--baseline", "Fail only on what FILE does not list."),
    _file_option("--sarif", "Write SARIF 2.1.0, for code scanning."),
    _file_option("--junit", "Write JUnit XML."),
    _file_option("--html", "Write a self-contained page."),
    _file_option("--trace", "Write a timeline, for Perfetto."),
)


class Reports:
    def __init__(self, options: Options, given: dict[str, Any]) -> None:
        self._options = options
        self._as_json = given["as_json"]
        self._is_strict = bool(given.get("strict"))
        self._files = {
            name: os.path.join(options.cwd, os.path.expanduser(given[name]))
            for name in ("baseline", "write_baseline", *_FORMATS)
            if given.get(name) is not None
        }
        self._annotates = click.get_current_context().info_name != "build"
        self.only_prints = not (self._files or (self._annotates and os.environ.get("GITHUB_STEP_SUMMARY")))
        if options.plan and self._files.keys() - {"baseline"}:
            raise UsageError("--plan writes nothing; drop it, or the report files")

    def around(self, command: Callable[[], int]) -> int:
        """A command that fails early still writes its reports, or CI would pick up the last run's."""
        try:
            self._known("baseline")  # refuse a bad one before a long build, not after
            self._known("write_baseline")
            return command()
        except HermeticError as error:
            return self.finish(Report(self._options.cwd, error=str(error), error_status=error.status))

    def finish(self, report: Report) -> int:
        """Write everything out, and return the exit status."""
        report.is_strict = self._is_strict
        if report.targets:
            _attempt(report, self._use_baselines, report)
        is_github = self._annotates and os.environ.get("GITHUB_ACTIONS", "") not in ("", "false")
        if report.violations and report.format == "manifest" and (is_github or "sarif" in self._files):
            _attempt(report, self._trace, report)
        for name in _FORMATS:
            if name in self._files:
                _attempt(
                    report,
                    _write,
                    self._files[name],
                    import_module(f"hermetic.reports.{name}").render(report),
                )
        if is_github:
            _tell_github(report)
        return emit(report, self._as_json)

    def accepted(self) -> frozenset[str] | None:
        """The targets that may fail to reproduce; None if any may."""
        if "write_baseline" in self._files:
            return None
        with contextlib.suppress(HermeticError):  # `around` reports it
            return frozenset(each.target for each in self._known("baseline") if each.kind == NOT_REPRODUCIBLE)
        return frozenset()

    def _trace(self, report: Report) -> None:
        """It reads the targets' inputs again, so it is done only for a pull request's sake."""
        from hermetic import project
        from hermetic.manifest.mentions import traced

        report.violations = traced(project.load(self._options, Probe()), report.violations)

    def _known(self, name: str) -> set["Entry"]:
        file = self._files.get(name)
        if file is None or (
            name == "write_baseline" and not (os.path.isfile(file) and os.path.getsize(file))
        ):
            return set()
        from hermetic.reports import baseline

        return baseline.read(file)

    def _use_baselines(self, report: Report) -> None:
        if self._files.keys().isdisjoint(("baseline", "write_baseline")):
            return
        from hermetic.reports import baseline

        known, earlier = self._known("baseline"), self._known("write_baseline")
        removed = self._removed({entry.target for entry in known | earlier}, report)
        reran = bool(self._options.reruns) and not self._options.only_changed
        if "write_baseline" in self._files and not report.error:
            accepted = baseline.updated(report, known | earlier, removed, reran)
            _write(self._files["write_baseline"], baseline.render(accepted))
            known = known if "baseline" in self._files else accepted
        baseline.apply(report, known, removed, reran)

    def _removed(self, names: set[str], report: Report) -> set[str]:
        """The names that are no longer targets. The graph is loaded only for names that the report lacks."""
        if unseen := names - {target.name for target in report.targets}:
            from hermetic import project

            unseen -= project.load(self._options, Probe()).targets.keys()
        return unseen


def build_and_report(
    options: Options,
    given: dict[str, Any],
    after: "AfterBuild | None" = None,
    amend: Callable[[Report], Report] = lambda report: report,
) -> int:
    """What `build`, `test`, `audit` and `verify` do with their options. Returns the exit status."""
    # A read that the baseline excuses must be served.
    if (given["baseline"] or given.get("write_baseline")) and not options.recording:
        options = replace(options, mode="audit")
    written = Reports(options, given)
    only_prints = written.only_prints and after is None

    def finish(report: Report) -> int:
        return written.finish(amend(report))

    return written.around(lambda: perform_and(options, finish, given["watch"], after, only_prints))


def _tell_github(report: Report) -> None:
    from hermetic.reports import github, markdown

    with contextlib.suppress(OSError):
        sys.stderr.write(github.render(report))
    if file := os.environ.get("GITHUB_STEP_SUMMARY"):
        try:
            with open(file, "a", encoding="utf-8") as summary:
                summary.write(markdown.render(report))
        except OSError as error:
            report.warnings = [
                *report.warnings,
                f"the job's summary, {file}, cannot be written: {error.strerror}",
            ]


def _attempt(report: Report, action: Callable[..., None], *arguments: object) -> None:
    """Add a failure to the report, so that the other files and the summary are still written."""
    try:
        action(*arguments)
    except HermeticError as error:
        if report.error:
            report.warnings = [*report.warnings, str(error)]
        else:
            report.error, report.error_status = str(error), Exit.USAGE


def _write(file: str, text: str) -> None:
    from hermetic.checkout import documents

    documents.write_report(file, text)
