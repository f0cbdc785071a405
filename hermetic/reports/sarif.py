"""SARIF 2.1.0, as GitHub code scanning reads it."""

import hashlib
import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count
from urllib.parse import quote

from hermetic import __version__
from hermetic.report import Report, printable
from hermetic.reports.problems import Problem, problems
from hermetic.reports.wording import RECIPE_FAILED, RULES

_RULES = [rule for rule in RULES if rule != RECIPE_FAILED]
_MOST_RESULTS = 25_000  # GitHub rejects the whole file beyond this
_MOST_RELATED = 100  # for one result; GitHub shows no more
_LEVELS = ("error", "warning", "note")


def render(report: Report) -> str:
    found = problems(report)
    # A failed recipe is no defect at a line: it means that the analysis is incomplete.
    failures = [problem.message for problem in found if problem.rule == RECIPE_FAILED]
    failures += [printable(report.error, keep="\n")] if report.error else []
    notifications = [{"level": "error", "message": _message(failure)} for failure in failures]
    results = [problem for problem in found if problem.rule != RECIPE_FAILED]
    if len(results) > _MOST_RESULTS:
        results = _by_importance(results)
        notifications.append({"level": "warning", "message": _message(_left_out(results[_MOST_RESULTS:]))})
    run = {
        "tool": {"driver": {"name": "hermetic", "version": __version__, "rules": list(map(_rule, _RULES))}},
        "invocations": [{"executionSuccessful": not failures, "toolExecutionNotifications": notifications}],
        "results": [_result(problem) for problem in results[:_MOST_RESULTS]],
    }
    schema = "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
    return json.dumps({"$schema": schema, "version": "2.1.0", "runs": [run]}, indent=2) + "\n"


def _by_importance(found: list[Problem]) -> list[Problem]:
    """The gravest first. Within a level the targets take turns, so that one cannot crowd out the rest."""
    turns: dict[tuple[str, str], Iterator[int]] = defaultdict(count)
    return sorted(found, key=lambda each: (_LEVELS.index(each.level), next(turns[each.level, each.target])))


def _left_out(omitted: list[Problem]) -> str:
    rules = ", ".join(f"{number:,} {rule}" for rule, number in Counter(each.rule for each in omitted).items())
    return (
        f"GitHub takes at most {_MOST_RESULTS:,} results, so {len(omitted):,} were left out: {rules}. "
        "The report from --json has them all."
    )


def _rule(rule: str) -> dict[str, object]:
    title, meaning, remedy = RULES[rule]
    return {
        "id": rule,
        "name": title.title().replace(" ", ""),
        "shortDescription": {"text": title.capitalize()},
        "fullDescription": {"text": meaning},
        "help": {"text": f"{meaning} {remedy}"},
    }


def _location(file: str, line: int) -> dict[str, object]:
    uri = ("file://" if file.startswith("/") else "") + quote(os.fsencode(file))
    return {"physicalLocation": {"artifactLocation": {"uri": uri}, "region": {"startLine": line}}}


def _result(problem: Problem) -> dict[str, object]:
    related = [
        {"id": number, **_location(file, line), "message": _message(text)}
        for number, (file, line, text) in enumerate(problem.mentions[:_MOST_RELATED], 1)
    ]
    # GitHub tells alerts apart by this key alone. It leaves out the line, which moves, and the process.
    identity = json.dumps([problem.target, problem.rule, problem.path]).encode()
    return {
        "ruleId": problem.rule,
        "ruleIndex": _RULES.index(problem.rule),
        "level": problem.level,
        "message": _message(problem.message),
        "locations": [_location(problem.file, problem.line)],
        **({"relatedLocations": related} if related else {}),
        "partialFingerprints": {"primaryLocationLineHash": f"{hashlib.sha256(identity).hexdigest()[:32]}:1"},
        "properties": {"target": printable(problem.target), "path": printable(problem.path)},
    }


def _message(text: str) -> dict[str, str]:
    """Even in plain text, SARIF takes {0} for a placeholder and [a](b) for a link."""
    return {"text": text.replace("{", "{{").replace("}", "}}").replace("](", "]\\(")}
