import os

import click

from hermetic.cli import flags
from hermetic.errors import UsageError

_STARTER = """\
# `hermetic build` builds this; `hermetic audit --fix` adds the inputs that a recipe turns out to need.

[config]
greeting = "Hello" # override it with -c greeting=Hi

[targets."//hello"]
inputs = [] # the files that the recipe may see, such as "src/*.c"
deps = [] # targets to build first; `hermetic need NAME` prints the folder of one
# Only what it puts in $HERMETIC_OUT is kept. That appears as hermetic-out/hello.
run = '''
echo "$(hermetic config-get greeting), world" >"$HERMETIC_OUT/hello.txt"
'''
"""


@click.command()
@flags.directory
def init(directory: str | None) -> None:
    """Write a starter hermetic.toml."""
    from hermetic.checkout import documents
    from hermetic.frontends import MANIFEST_NAME

    file = os.path.join(flags.options_from(directory=directory).cwd, MANIFEST_NAME)
    try:
        documents.create(file, _STARTER)
    except FileExistsError:
        raise UsageError(f"{file} exists already; edit it, or move it away first") from None
    click.echo(f"wrote {MANIFEST_NAME}; try `hermetic build`", err=True)
