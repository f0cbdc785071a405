"""What must hold after every build, judged by the plain commands in a clean copy."""

from tests.differential.manifest.project import read


def check(project, report, kept_going):
    clean = project.clean_copy()
    project.check_user_files()
    passed = project.format.build_plainly(clean, clean / "hermetic-out")
    broken = _with_dependants(project, _must_fail(project))
    assert passed == (not broken), "the test is wrong about which plain commands fail"
    assert report["error"] is None, f"the build stopped: {report['error']}"
    assert passed or not report["ok"], "the build passed, and the plain commands fail"
    excused = _with_dependants(project, _accused(project, report))
    assert report["ok"] or broken or excused, (
        f"the build failed, and the plain commands pass: {_errors(report)}"
    )
    stopped = not (report["ok"] or kept_going)
    statuses = {target["name"]: target["status"] for target in report["targets"]}
    for step in project.steps.values():
        status = statuses.get(project.format.target(step), "skipped")
        if step.name in broken | excused or (stopped and status == "skipped"):
            continue
        assert status not in ("failed", "skipped"), f"{step.name} was {status}: {_errors(report)}"
        for path in project.format.outputs(step):
            _check_output(project, report, path, read(clean / path))
            if project.output_dir and report["ok"]:
                _check_output(project, report, f"release/{path.split('/', 2)[2]}", read(clean / path))


def _check_output(project, report, path, expected):
    """Outside the build folder, a file may be left alone if a warning names it."""
    found = read(project.root / path)
    if project.format.owns(path) or not (found and any(path in warning for warning in report["warnings"])):
        assert found == expected, f"{path} is {found}, and the plain commands give {expected}"


def _must_fail(project):
    def is_broken(path):
        return "broken" in (project.root / path).read_text()

    return {
        step.name for step in project.steps.values() if step.kind == "check" and is_broken(step.inputs[0])
    }


def _accused(project, report):
    """The steps that have a violation. Only those that read what they do not declare may."""
    steps = {project.format.target(step): step for step in project.steps.values()}
    for violation in report["violations"]:
        assert steps[violation["target"]].kind == "undeclared", f"a false alarm: {violation}"
    return {steps[violation["target"]].name for violation in report["violations"]}


def _with_dependants(project, names):
    for step in project.steps.values():
        if names & {*step.deps}:
            names = names | {step.name}
    return names


def _errors(report):
    return [(target["name"], target["error"]) for target in report["targets"] if target["error"]]
