"""Compares hermetic-make and hermetic-ninja with the plain tools on real projects, and audits those."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from corpus import results, trial
from corpus.driver import Project
from corpus.projects import PROJECTS
from corpus.workspace import TrialError, Workspace

_TOOLS = ("make", "ninja")
_RESULTS = Path(__file__).with_name("RESULTS.md")


def main() -> int:
    arguments = _parse()
    folder = arguments.folder.resolve()
    settings = trial.Settings(
        stand_ins={tool: _find(getattr(arguments, tool)) for tool in _TOOLS},
        hermetic=None if arguments.no_audit else _find(arguments.hermetic),
        downloads=(arguments.downloads or folder / "downloads").resolve(),
        fresh=arguments.fresh,
    )
    os.umask(0o022)  # modes are compared with those of earlier runs
    outcomes = []
    for project in _select(arguments.names):
        outcome = _try(project, folder, settings)
        print(f"{project.driver.plain:6}{project.name:14}{results.line(outcome)}", flush=True)
        outcomes.append((project, outcome))
    if arguments.write_results:
        _RESULTS.write_text(results.page(outcomes))
    failed = sum(isinstance(outcome, str) for _, outcome in outcomes)
    print(f"{len(outcomes) - failed} passed, {failed} failed")
    return 1 if failed else 0


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./dev corpus", description=__doc__)
    add = parser.add_argument
    names = sorted({project.name for project in PROJECTS})
    add("names", nargs="*", metavar="NAME", help=f"only make or ninja, and only these: {', '.join(names)}")
    default = Path(tempfile.gettempdir(), f"hermetic-corpus-{os.getuid()}")
    add(
        "--folder",
        type=Path,
        default=default,
        help=f"for trees, logs and the plain runs' records [{default}]",
    )
    add("--downloads", type=Path, metavar="FOLDER", help="for archives; only read if it has them all")
    add("--fresh", action="store_true", help="run the plain tool even if today's record of it is kept")
    for tool in _TOOLS:
        add(f"--{tool}", default=f"hermetic-{tool}", metavar="PROGRAM", help=f"to compare with {tool}")
    add("--hermetic", default="hermetic", metavar="PROGRAM", help="to audit with")
    add("--no-audit", action="store_true", help="only compare")
    add("--write-results", action="store_true", help=f"write the table to corpus/{_RESULTS.name}")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.names).difference(names, _TOOLS):
        parser.error(f"no project is named {', '.join(sorted(unknown))}")
    if not _select(arguments.names):
        parser.error("none of those projects is built with that tool")
    return arguments


def _find(program: str) -> str:
    path = shutil.which(program)
    if not path:
        sys.exit(f"corpus: cannot find the program {program}")
    return os.path.abspath(path)


def _select(words: list[str]) -> list[Project]:
    tools, names = set(words).intersection(_TOOLS) or _TOOLS, set(words).difference(_TOOLS)
    return [each for each in PROJECTS if each.driver.plain in tools and (each.name in names or not names)]


def _try(project: Project, folder: Path, settings: trial.Settings) -> trial.Result | str:
    """The project's result, or what went wrong."""
    space = Workspace(folder / project.driver.plain / project.name)
    try:
        return trial.run(project.driver(project, space), settings)
    except (TrialError, OSError, ValueError, subprocess.CalledProcessError) as error:
        return f"{error}; see {space.log}"


if __name__ == "__main__":
    sys.exit(main())
