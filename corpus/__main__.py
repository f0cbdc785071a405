"""Runs the trial on each project, and prints a row of the docs' table for it."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from corpus import trial

LISTS = ("ninja", "make")

_COLUMNS = ("project", "version", "tool", "steps", "run again", "after an edit", "installed", "violations")


def main() -> int:
    projects = [(name, each) for name in LISTS for each in import_module(f"corpus.{name}").PROJECTS]
    known = [*LISTS, *dict.fromkeys(project.name for _, project in projects)]
    parser = argparse.ArgumentParser(prog="./dev corpus", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"a list or a project: {', '.join(known)}")
    default = Path(tempfile.gettempdir(), "hermetic-corpus")
    parser.add_argument("--folder", type=Path, default=default, help=f"for sources and logs [{default}]")
    arguments = parser.parse_args()
    if unknown := set(arguments.names).difference(known):
        parser.error(f"no list or project is named {', '.join(sorted(unknown))}")

    print(f"| {' | '.join(_COLUMNS)} |\n{'| --- ' * len(_COLUMNS)}|", flush=True)
    failures = 0
    for list_name, project in projects:
        if arguments.names and not {list_name, project.name}.intersection(arguments.names):
            continue
        folder = arguments.folder.resolve() / list_name / project.name
        shutil.rmtree(folder, ignore_errors=True)
        try:
            print(
                _row(project, trial.run(project, arguments.folder.resolve() / "downloads", folder)),
                flush=True,
            )
        except (trial.TrialError, subprocess.CalledProcessError) as error:
            print(f"FAILED {project.name}: {error}; see {folder}/log", file=sys.stderr, flush=True)
            failures += 1
    return 1 if failures else 0


def _row(project: trial.Project, result: trial.Result) -> str:
    faults = ", ".join(f"`{kind}` of `{path}`" for kind, path in result.faults)
    cells = (
        project.name + ("\\*" if project.generates_code else ""),
        result.version,
        project.driver.tool,
        *(f"{count:,}" for count in (result.steps, result.idle, result.after_edit, result.installed)),
        f"{result.violations}: {faults}" if faults else "0",
    )
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    sys.exit(main())
