"""JUnit XML: a test case for each target, which fails on a violation, a mismatch or a failed recipe."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hermetic.report import Report, clean_log, printable
from hermetic.reports.problems import Problem, problems, repository
from hermetic.reports.wording import relative


def render(report: Report) -> str:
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
    totals = {"tests": ".", "failures": "failure", "errors": "error", "skipped": "skipped"}
    for element in (suites, suite):
        element.set("time", f"{report.seconds:.3f}")
        for attribute, child in totals.items():
            element.set(attribute, str(len(suite.findall(f"testcase/{child}"))))
    indent(suites)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(suites, encoding="unicode")}\n'
