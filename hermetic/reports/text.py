"""What a person reads on standard error. Each function returns whole lines, or "" for nothing."""

from collections.abc import Iterator
from textwrap import indent

from hermetic.errors import Exit
from hermetic.report import FEW, Cause, Mismatch, Report, TargetResult, Violation, clean_log, printable, some
from hermetic.reports import wording
from hermetic.reports.causes import by_cause
from hermetic.reports.terminal import BOLD, DIM, GREEN, RED, YELLOW, block, paint


def finished(result: TargetResult, colour: bool) -> str:
    """The line for a target that has just finished, and its log."""
    cached = result.status in wording.HITS
    if not result.log and (cached or (not result.is_run and result.status in wording.RUNS)):
        return ""
    style = {"failed": RED, "skipped": YELLOW}.get(result.status, DIM if cached else GREEN)
    line = f"{paint('cached' if cached else result.status, style, colour)} {printable(result.name)}"
    if result.error:  # above the log, since it may name a cause that the log does not
        line += f": {_prose(result.error)}"
    elif not cached:
        line += paint(f" ({result.seconds:.2f} s)", DIM, colour)
    return block([line, clean_log(result.log, colour)] if result.log else [line])


def reran(name: str, verdict: str, colour: bool) -> str:
    return block([f"{paint(verdict, GREEN if verdict == 'verified' else RED, colour)} {printable(name)}"])


def message(target: str | None, text: str, colour: bool) -> str:
    """What a recipe said with `hermetic log`, or the runner itself if `target` is None."""
    speaker = f"{paint(printable(target), BOLD, colour)}: " if target else ""
    return block([speaker + clean_log(text, colour)])


def output(target: str | None, lines: str, colour: bool) -> str:
    """The output of a running recipe, under a heading if `target` is given."""
    heading = [f"{paint('running', DIM, colour)} {printable(target)}"] if target else []
    return block([*heading, clean_log(lines, colour)])


def summary(report: Report, colour: bool) -> str:
    """The end of a command: each section that has something to say, and a line of counts."""
    page = _Summary(report, colour)
    paragraphs = [
        list(page.failures()),
        *page.violations(),
        *page.groups(wording.shown_findings(report), "finding", RED if report.is_strict else YELLOW),
        *page.mismatches(),
        list(page.stale()),
    ]
    lines = [line for paragraph in paragraphs if paragraph for line in ("", *paragraph)]
    return block([*lines, *([""] if lines else []), *page.closing()])


def _prose(text: str, margin: str = "  ") -> str:
    """Indent all lines but the first, so that none can be mistaken for a line of our own."""
    first, newline, rest = printable(text.rstrip("\n"), keep="\n\t").partition("\n")
    return first + newline + indent(rest, margin)


class _Summary:
    def __init__(self, report: Report, colour: bool) -> None:
        self.report = report
        self.colour = colour
        self.targets = {target.name: target for target in report.targets} if report.mismatches else {}

    def paint(self, text: str, style: str) -> str:
        return paint(text, style, self.colour)

    def heading(self, name: str, verdict: str, style: str, file: str, line: int) -> str:
        place = self.paint(f" ({self.place(file, line)})", DIM) if line else ""
        return f"{self.paint(printable(name), BOLD)}: {self.paint(verdict, style)}{place}"

    def place(self, file: str, line: int) -> str:
        return f"{printable(wording.relative(file, self.report.root))}:{line}"

    def failures(self) -> Iterator[str]:
        """Those with violations first: a hidden file is the likeliest cause, and their error names it."""
        suspects = {entry.target for entry in self.report.violations + self.report.baselined}
        failed = [target for target in self.report.targets if target.status == "failed"]
        for target in sorted(failed, key=lambda target: target.name not in suspects):
            start = f"{self.paint(printable(target.name), BOLD)} {self.paint('failed', RED)}"
            yield f"{start}: {_prose(target.error)}" if target.error else start
            if target.kept:
                yield f"  its files are kept in {printable(target.kept)}"

    def violations(self) -> Iterator[list[str]]:
        entries, style = self.report.violations, YELLOW if self.report.mode == "record" else RED
        if wording.is_repeat(self.report):
            count = self.paint(wording.plural(len(entries), "violation"), style)
            paths = printable(some(sorted({entry.path for entry in entries})))
            yield [f"{count} as before, for {paths}; `hermetic audit` lists the fixes"]
        else:
            yield from self.groups(entries, "violation", style)

    def groups(self, entries: list[Violation], noun: str, style: str) -> Iterator[list[str]]:
        """A paragraph for each place that needs a change."""
        places: dict[tuple[str, str, int], list[Cause]] = {}
        for cause in by_cause(self.report, entries):
            places.setdefault((cause.subject, cause.file, cause.line), []).append(cause)
        for (subject, file, line), causes in places.items():
            count = wording.plural(sum(len(cause.violations) for cause in causes), noun)
            body = (line for cause in causes for line in self.cause(cause))
            yield [self.heading(subject, count, style, file, line), *body]

    def cause(self, cause: Cause) -> Iterator[str]:
        if len(entries := wording.one_for_each_path(cause)) > FEW:
            yield f"  {wording.described_together(entries)}"
        else:
            for entry in entries:
                named = f", named at {self.place(entry.named_in, entry.line)}" if entry.line else ""
                yield f"  {wording.described(entry)}{self.paint(named, DIM) if named else ''}"
        if targets := wording.targets_of(cause):
            yield f"    {targets}"
        if cause.fix:
            yield f"    {self.paint('fix:', GREEN)} {printable(cause.fix)}"

    def mismatches(self) -> Iterator[list[str]]:
        groups: dict[str, list[Mismatch]] = {}
        for mismatch in self.report.mismatches:
            groups.setdefault(mismatch.target, []).append(mismatch)
        for name, group in groups.items():
            target = self.targets.get(name)
            place = (target.file, target.line) if target else ("", 0)
            lines = [self.heading(name, "not reproducible", RED, *place)]
            for mismatch in group:
                lines.append(f"  {wording.described_mismatch(mismatch)}")
                lines.append(f"    {_prose(mismatch.detail, '    ')}")
                lines.append(f"    {self.paint('likely cause:', GREEN)} {printable(mismatch.cause)}")
            kept = {"recorded:": group[0].recorded, "rerun:": group[0].rerun}
            yield lines + [f"  {label:9} {printable(folder)}" for label, folder in kept.items() if folder]

    def stale(self) -> Iterator[str]:
        if stale := self.report.stale:
            count = wording.plural(len(stale), "stale baseline entry", "stale baseline entries")
            yield f"{self.paint(count, YELLOW)}: no longer seen; --write-baseline drops what is stale"
            yield from (f"  {printable(entry.target)}: {wording.described(entry)}" for entry in stale)

    def closing(self) -> Iterator[str]:
        report = self.report
        for warning in report.warnings:
            yield f"{self.paint('warning:', YELLOW)} {_prose(warning)}"
        if report.error:
            yield f"{self.paint('error:', RED)} {_prose(report.error)}"
        if report.targets or not report.error:
            verdict = ("ok:", GREEN) if report.exit_status == Exit.OK else ("FAILED:", RED)
            yield f"{self.paint(*verdict)} {wording.counts(report)} ({report.seconds:.2f} s)"
