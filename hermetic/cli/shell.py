import os
from typing import Any

import click

from hermetic import project
from hermetic.cli import flags
from hermetic.cli.early import early_worker
from hermetic.cli.output import emit

_SHELLS = (("/bin/bash", "--norc"), ("/bin/sh",))


@click.command()
@flags.target
@flags.project
@flags.mode
def shell(**given: Any) -> int:
    """Open a shell in a target's sandbox. Nothing that it writes is kept."""
    options = flags.options_from(**given)
    words = next((shell for shell in _SHELLS if os.path.exists(shell[0])), _SHELLS[-1])
    settings = {"PS1": "hermetic$ ", "TERM": os.environ.get("TERM", "dumb"), "HISTFILE": os.devnull}
    if project.is_observed(options):
        from hermetic.observed import shell as observed

        report, status = observed.open_shell(options, words, settings)
    else:
        with early_worker() as early:
            from hermetic.cli.attached import open_shell

            report, status = open_shell(options, early, words, settings)
    return emit(report, as_json=False) or status
