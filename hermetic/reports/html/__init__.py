"""One self-contained page. The report goes in as JSON, and the scripts put it on the page only as text."""

import base64
import hashlib
import json
from html import escape
from importlib.resources import files
from string import Template

from hermetic.errors import Exit
from hermetic.report import Report, TargetResult, clean_log, printable
from hermetic.reports import wording
from hermetic.reports.causes import by_cause
from hermetic.reports.critical_path import critical_path
from hermetic.reports.problems import Problem, of_cause, problems, repository

_SCRIPTS = ("dom.js", "graph.js", "timeline.js", "page.js")
_LOG_CHARACTERS = 20_000
_VERDICTS = {
    Exit.OK: "Passed",
    Exit.FAILED: "Failed",
    Exit.VIOLATIONS: "Undeclared dependencies",
    Exit.NOT_REPRODUCIBLE: "Not reproducible",
}


def render(report: Report) -> str:
    assets = files(__name__)
    script = "\n".join(assets.joinpath(name).read_text("utf-8") for name in _SCRIPTS)
    return Template(assets.joinpath("page.html").read_text("utf-8")).substitute(
        style=assets.joinpath("page.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(_data(report), separators=(",", ":")).replace("<", "\\u003c"),
        project=escape(printable(report.root.rpartition("/")[2])),
        verdict=_VERDICTS.get(report.exit_status, "Stopped"),
        tone="good" if report.exit_status == Exit.OK else "error",
        counts=f"{wording.counts(report)} · {report.mode} mode · {report.seconds:.2f} s",
    )


def _data(report: Report) -> dict[str, object]:
    top = repository(report)
    numbers = {target.name: number for number, target in enumerate(report.targets)}
    kept = {
        m.target: printable(f"recorded: {m.recorded}\nrerun:    {m.rerun}", "\n") for m in report.mismatches
    }

    def row(name: str, level: str, headline: str, detail: str = "", advice: str = "") -> dict[str, object]:
        owner = {"target": numbers.get(name), "name": printable(name)}
        return owner | {"level": level, "headline": headline, "detail": detail, "advice": advice}

    def row_of(problem: Problem, level: str) -> dict[str, object]:
        mentions = (printable(f"{file}:{line}: {text}") for file, line, text in problem.mentions)
        detail = "\n".join(filter(None, (problem.detail, *mentions)))
        return row(problem.target, level, problem.headline, detail, problem.advice) | {
            "name": printable(problem.subject or problem.target),
            "rule": problem.rule,
            "place": printable(f"{problem.file}:{problem.line}"),
            "others": [numbers[name] for name in problem.targets[1:] if name in numbers],
        }

    rows = [row_of(problem, problem.level) for problem in problems(report)]
    rows += (
        row_of(of_cause(cause, "note", top), "baselined") for cause in by_cause(report, report.baselined)
    )
    for old in report.stale:
        rows.append(
            row(old.target, "stale", wording.described(old), "", "Fix: drop it with --write-baseline")
        )
    return {
        "targets": [
            _target(target, numbers, top) | {"kept": kept.get(target.name)} for target in report.targets
        ],
        "critical": [numbers[name] for name in critical_path(report)],
        "problems": rows,
        "violations": len(report.violations),
        "findings": len(wording.shown_findings(report)) or (0 if report.mode == "audit" else None),
        "notices": [printable(text, "\n") for text in (report.error, *report.warnings) if text],
    }


def _target(target: TargetResult, numbers: dict[str, int], top: str) -> dict[str, object]:
    return {
        "name": printable(target.name),
        "status": target.status,
        "place": printable(f"{wording.relative(target.file, top)}:{target.line}"),
        "started": round(target.started, 3),
        "seconds": round(target.seconds, 3),
        "reasons": [printable(reason) for reason in target.reasons],
        "deps": [numbers[dep] for dep in target.deps if dep in numbers],
        "isRun": target.is_run,
        "verified": target.verified,
        "files": printable(target.kept or ""),
        "error": printable(target.error or "", "\n"),
        "log": clean_log(_shortened(target.log), colour=False),
    }


def _shortened(log: str) -> str:
    if len(log) <= _LOG_CHARACTERS:
        return log
    half = _LOG_CHARACTERS // 2
    return f"{log[:half]}\n[{len(log) - 2 * half:,} characters left out of this page]\n{log[-half:]}"
