"""JUnit XML: a test case for each target, which fails on a violation, a mismatch or a failed recipe.

The suites that a test has written among its outputs follow, so that CI shows each of its cases.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, SubElement, indent, iterparse, tostring

from hermetic.report import Report, TargetResult, clean_log, printable
from hermetic.reports.problems import Problem, problems, repository
from hermetic.reports.wording import relative
from paths import FILE, Disk, Patterns

_TOTALS = {"tests": ".", "failures": "failure", "errors": "error", "skipped": "skipped"}


def render(report: Report) -> str:
    """Adds a warning to the report for each file of a test's that it cannot take in."""
    found: dict[str, list[Problem]] = {}
    for problem in problems(report, each_cause_once=False):
        found.setdefault(problem.target, []).append(problem)
    top = repository(report)
    suites = Element("testsuites", name="hermetic")
    suite = SubElement(suites, "testsuite", name="hermetic")
    for target in report.targets:
        own = found.get(target.name, [])
        if not target.is_run and not own:
            continue
        case = SubElement(suite, "testcase", name=printable(target.name), time=f"{target.seconds:.3f}")
        case.set("classname", printable(target.group or target.name))
        case.set("file", printable(relative(target.file, top)))
        case.set("line", str(target.line))
        if errors := [problem for problem in own if problem.level == "error"]:
            # Most readers show only one failure for a case.
            failure = SubElement(case, "failure", type=errors[0].rule, message=errors[0].headline)
            failure.text = "\n\n".join(problem.message for problem in errors)
        elif target.status == "skipped":
            SubElement(case, "skipped", message=printable(target.error or ""))
        remarks = [problem.message for problem in own if problem.level != "error"]
        if output := "\n\n".join(filter(None, [clean_log(target.log, colour=False), *remarks])):
            SubElement(case, "system-out").text = output
    if report.error:
        case = SubElement(suite, "testcase", name="hermetic", classname="hermetic", time="0")
        SubElement(case, "error", message=printable(report.error))
    suites.extend([own for target in report.targets for own in _own_suites(report, target)])
    for element in (suites, suite):
        cases = list(element.iter("testcase"))
        element.set("time", f"{report.seconds:.3f}")
        for attribute, child in _TOTALS.items():
            element.set(attribute, str(sum(each.find(child) is not None for each in cases)))
    indent(suites)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(suites, encoding="unicode")}\n'


def _own_suites(report: Report, target: TargetResult) -> Iterator[Element]:
    """The suites in a test's XML files, each named after the target too."""
    folder = target.path or target.kept
    if not (folder and target.test and target.is_run):
        return
    for path, kind in sorted(Disk().find(folder, Patterns(["**/*.xml"]), Patterns())):
        try:
            suites = _suites_in(f"{folder}/{path}") if kind == FILE else []
        except (ParseError, OSError, ValueError, LookupError) as error:
            problem = f"--junit leaves out {path} of {target.name}, which cannot be read as XML ({error})"
            report.warnings = [*report.warnings, f"{problem}; have the test write it whole, or rename it"]
            continue
        for suite in suites:
            suite.set("name", f"{printable(target.name)} {suite.get('name') or printable(path)}")
            yield suite


def _suites_in(file: str) -> list[Element]:
    """There are none in a file of another kind."""
    with open(file, "rb") as stream:
        events = iterparse(stream, ["start"])
        root = next(events)[1]
        if root.tag not in ("testsuite", "testsuites"):
            return []
        for _ in events:
            pass
    if root.tag == "testsuite":
        return [root]
    loose = Element("testsuite")  # node puts the tests that are in no group straight below the root
    loose.extend(root.findall("testcase"))
    return [*root.findall("testsuite"), *([loose] if len(loose) else [])]
