import os
import tempfile
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import click

from hermetic.cli import flags
from hermetic.errors import Exit, HermeticError
from hermetic.frontends import MAKEFILE_NAMES
from hermetic.options import Options
from hermetic.report import printable

# It reads, writes, and replaces a folder, which an overlay can do only with extended attributes.
_TEST_SCRIPT = (
    "read -r word <declared/file; echo $word >new; rm -r declared; mkdir declared; ! test -e hidden"
)


@click.command()
@flags.group(flags.directory, flags.store)
def doctor(**given: Any) -> int:
    """Check that a build here can be sandboxed, and if not, give the fix."""
    from sandbox import doctor as machine

    options = flags.options_from(**given)
    healthy = True
    runs = {"a run in the sandbox": lambda: _test_run(options), "a run in the observed view": _test_observed}
    for name, check in (machine.CHECKS | runs).items():
        problem = check() if healthy or name in machine.CHECKS else "not tried"
        _say("FAIL" if problem else "ok", f"{name}: {problem}" if problem else name)
        healthy = healthy and not problem
    for sentence in _toolchain_differences(options):
        _say("note", sentence)
    return Exit.OK if healthy else Exit.NO_SANDBOX


def _say(verdict: str, text: str) -> None:
    click.echo(f"{verdict:4}  {printable(text)}")


def _manifest(options: Options) -> str | None:
    from hermetic import project
    from hermetic.probe import Probe

    return project.find_manifest(options.cwd, Probe())


def _toolchain_differences(options: Options) -> list[str]:
    from hermetic import project
    from hermetic.manifest.toolchains import differences
    from hermetic.probe import Probe

    tools_files = (f"{options.cwd}/{name}" for name in ("build.ninja", *MAKEFILE_NAMES))
    if _manifest(options):
        with suppress(HermeticError):  # a build will say what is wrong with it
            graph = project.load(options, Probe())
            return differences(graph.host_bin, graph.root)
    return [] if any(map(os.path.exists, tools_files)) else differences(())


def _test_folder(options: Options) -> str:
    """A new folder where the store is or would be, as the file system and its owners there matter."""
    manifest = _manifest(options)
    place = options.store or (os.path.dirname(manifest) if manifest else options.cwd)
    while not os.path.isdir(place):
        place = os.path.dirname(place)
    try:
        return tempfile.mkdtemp(prefix=".hermetic-doctor-", dir=place)
    except OSError as error:
        _say("note", f"{place} cannot hold a store ({error.strerror}); name another place with --store")
        return tempfile.mkdtemp(prefix="hermetic-doctor-")


def _test_run(options: Options) -> str | None:
    from hermetic import build
    from hermetic.graph import Graph, Target
    from hermetic.probe import Probe
    from hermetic.reports.progress import progress
    from paths import scratch

    root = os.path.realpath(_test_folder(options))
    try:
        os.mkdir(f"{root}/declared")
        for name in ("declared/file", "hidden"):
            with open(f"{root}/{name}", "w") as file:
                file.write("text\n")
        target = Target(
            "//test", root, 0, ("/bin/sh", "-ec", _TEST_SCRIPT), inputs=("declared",), cache=False
        )
        graph = Graph("manifest", "", root, {target.name: target}, (target.name,), lambda *_: "")
        with open(os.devnull, "w") as nowhere, progress(nowhere) as events:
            report = build.build(graph, replace(Options(root), jobs=1), Probe(), events, [])
    except (HermeticError, OSError) as error:
        return str(error)
    finally:
        scratch.remove(root)
    if problem := report.error or report.targets[0].error:
        return problem
    reported = [violation.path for violation in report.violations]
    return None if reported == ["hidden"] else "an undeclared file was not reported"


def _test_observed() -> str | None:
    from hermetic.steps.session import Session
    from sandbox.observed.journal import Settings

    try:
        with (
            closing(Session()) as session,
            session.on_the_side(["/bin/sh", "-c", ":"], "/", {}, Settings((), "")) as ran,
        ):
            return None if ran.status == 0 and ran.journal.programs else "a program could not be watched"
    except (HermeticError, OSError) as error:
        return str(error)
