import os
import re
import shlex
import shutil
import sys
from dataclasses import replace
from textwrap import indent
from typing import TYPE_CHECKING, Any

import click

from hermetic.cli import flags
from hermetic.errors import Exit, UsageError
from hermetic.options import Options
from hermetic.report import Report, printable

if TYPE_CHECKING:
    from hermetic.manifest.adopt.drafts import Draft, Folder

_STARTER = """\
# `hermetic build` builds this; `hermetic audit --fix` adds the inputs that a recipe turns out to need.

[config]
greeting = "Hello" # override it with -c greeting=Hi

[targets."//hello"]
inputs = [] # the files that the recipe may see, such as "src/*.c"
deps = [] # targets to build first; `hermetic need NAME` prints the folder of one
# What it puts in $HERMETIC_OUT is kept, and appears as hermetic-out/hello.
run = '''
echo "$(hermetic config-get greeting), world" >"$HERMETIC_OUT/hello.txt"
'''
"""


@click.command(context_settings={"allow_interspersed_args": False})
@flags.directory
@flags.store
@click.argument("command", metavar="[-- CMD...]", nargs=-1, type=click.UNPROCESSED)
def init(command: tuple[str, ...], **given: Any) -> int:
    """Write a hermetic.toml that builds this project, or that runs CMD, and prove it with a build."""
    from hermetic.frontends import MANIFEST_NAME
    from hermetic.manifest.adopt.drafts import BUILD, Draft, Folder
    from hermetic.manifest.adopt.ecosystems import recognise

    options = flags.options_from(**given)
    file = os.path.join(options.cwd, MANIFEST_NAME)
    if os.path.lexists(file):
        raise _exists(file)
    folder = Folder(options.cwd)
    drafts = (
        [Draft(BUILD, _script(command, options.cwd), is_arbitrary=True)] if command else recognise(folder)
    )
    if folder.imported and not command:
        name, build = folder.imported
        _say(f"{name} needs no manifest: run `{build}`")
    if drafts:
        return _adopt(file, folder, drafts, options)
    if folder.imported:
        _say("to make one cached target of a whole command instead, run `hermetic init -- CMD`")
    else:
        _create(file, _STARTER)
        _say(f"wrote {MANIFEST_NAME}; try `hermetic build`")
    return Exit.OK


def _script(command: tuple[str, ...], cwd: str) -> str:
    """The text for `run`. One word that is no program's name is taken for a line of shell."""
    from hermetic.manifest.toml_tables import is_text

    if not all(map(is_text, command)):
        raise UsageError("the command is not UTF-8, so a manifest cannot hold it; put it in a script")
    if len(command) == 1 and not (shutil.which(command[0]) or os.path.isfile(os.path.join(cwd, command[0]))):
        return command[0]
    if len(command) == 3 and command[:2] == ("sh", "-c") and not re.search(r"[;\n]", command[2]):
        return command[2]  # one list of commands, on which the recipe's `sh -e` has no effect
    return shlex.join(command)


def _adopt(file: str, folder: "Folder", drafts: "list[Draft]", options: Options) -> int:
    from hermetic.cli.output import emit
    from hermetic.cli.perform import perform
    from hermetic.manifest import toolchains
    from hermetic.manifest.adopt.survey import survey
    from hermetic.reports.progress import progress

    while True:
        while folder.notes:
            _say(f"note: {folder.notes.pop(0)}")
        for draft in drafts:
            why = "with the network" if draft.lock else "to see what it reads and writes"
            _say(f"running `{draft.run}` in the sandbox, {why}")
        with progress(sys.stderr) as shown:
            text, report, graph = survey(drafts, options, shown)
            # Tests may fail today and pass tomorrow. A build that fails has not shown what its outputs are.
            failed = [each for each in report.targets if not (each.tree or each.test)]
            for result in failed:
                if not graph.targets[result.name].lock:  # a download has been shown already
                    shown.finished(result)
        if not failed:
            break
        if not (drafts := _second_choice(folder, drafts, report)):
            if graph.targets[failed[0].name].lock:
                error = "the download failed, so no manifest was written; check the network and the registry"
            else:
                hint = "in the sandbox it has no network, and none of your shell's variables"
                error = f"the command failed, so no manifest was written; {hint}"
            return emit(Report(error=error, error_status=Exit.FAILED), as_json=False)
    for result in report.targets:
        if result.status == "failed":
            _say(f"note: {result.name} may need more than was seen, as it did not pass: {result.error}")
    _create(file, text)
    _say(f"wrote {os.path.basename(file)}:\n\n{indent(text, '    ')}")
    for note in toolchains.adopted(graph.host_bin, graph.root):
        _say(f"note: {note}")
    return emit(perform(replace(options, targets=tuple(graph.targets), keep_going=True)), as_json=False)


def _second_choice(folder: "Folder", drafts: "list[Draft]", report: Report) -> "list[Draft]":
    """What is worth a manifest although a download or the build has failed; perhaps nothing."""
    from hermetic.manifest.adopt.ecosystems import recognise

    failed = {each.name for each in report.targets if not each.tree}
    for draft in drafts:
        installed = os.path.join(folder.root, os.path.expanduser(draft.installed))
        if draft.installed and draft.name in failed and os.path.isdir(installed):
            folder.notes.append(f"the download failed, so the targets use what is in {draft.installed}")
            return recognise(folder, download=False)
    failed -= {draft.name for draft in drafts if draft.fallback}  # it never got to run
    drafts = [draft.fallback or draft for draft in drafts]
    tests = [draft for draft in drafts if draft.test and failed.isdisjoint([draft.name, *draft.inputs])]
    folder.notes.append("the project could not be built, so the manifest is only for its tests")
    return [draft for draft in drafts if any(draft is test or draft.name in test.inputs for test in tests)]


def _create(file: str, text: str) -> None:
    from hermetic.checkout import documents

    try:
        documents.create(file, text)
    except FileExistsError:
        raise _exists(file) from None


def _exists(file: str) -> UsageError:
    return UsageError(f"{file} exists already; edit it, or move it away first")


def _say(text: str) -> None:
    click.echo(printable(text, keep="\n"), err=True)
