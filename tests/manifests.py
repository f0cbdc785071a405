"""Load a manifest in this process, for tests that need no build."""

import textwrap

import pytest

from hermetic import limits, manifest
from hermetic.errors import UsageError
from hermetic.machine import this_machine
from hermetic.probe import Probe
from hermetic.source import Source, read_text

HERE = this_machine()
OTHER_ARCH = "riscv64" if HERE.arch != "riscv64" else "amd64"


def load(ws, text=None, **options):
    if text is not None:
        ws.manifest(text)
    probe = options.pop("probe", None) or Probe()
    file = str(ws / "hermetic.toml")
    source = Source(file, str(ws.root), probe, **options)
    return manifest.load(source, read_text(probe, file, limits.MANIFEST_BYTES))


def refusal(ws, text=None, **options):
    """The error's message, with paths relative to the workspace."""
    with pytest.raises(UsageError) as caught:
        load(ws, text, **options)
    return str(caught.value).replace(f"{ws.root}/", "")


def module(ws, folder, text):
    return ws.write(f"{folder}/hermetic.toml", textwrap.dedent(text))


def profile(name, *more, os=HERE.os, arch=HERE.arch, debug=True, format="bin", out=None):
    """A [[profiles]] entry, by default for this machine; `more` are further lines."""
    lines = [f'name = "{name}"', f'target-os = "{os}"', f'target-arch = "{arch}"']
    lines += [
        f"debug = {str(debug).lower()}",
        f'format = "{format}"',
        f'output-dir = "{out or "out/" + name}"',
    ]
    return "\n".join(["[[profiles]]", *lines, *more, ""])
