"""Adds entries to the lists of a manifest, and leaves the rest of its text as it is."""

import codecs
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from difflib import unified_diff
from typing import NamedTuple

from hermetic.errors import FileError
from hermetic.graph import Target
from hermetic.manifest.module import target_name
from hermetic.manifest.toml_edit import extend_lists
from hermetic.manifest.toml_places import KeyPath
from hermetic.manifest.toml_tables import is_text, parse
from hermetic.source import encoding_of
from paths import below

Save = Callable[[str, bytes], None]  # replaces a file's bytes

_MARK = "\ufeff"


class Addition(NamedTuple):
    """One entry for a list, in the manifest that defines `target`."""

    target: Target
    key: str  # "ignore", "paths" or "bin" of [host], or a key of the target
    entry: str  # as it is to be written


def fix(root: str, additions: Iterable[Addition], save: Save) -> str:
    """Write them into their manifests. Returns the diff, which is "" if they were all there."""
    by_file: dict[str, list[Addition]] = defaultdict(list)
    for addition in additions:
        by_file[addition.target.file].append(addition)
    return "".join(_fix_file(root, file, found, save) for file, found in sorted(by_file.items()))


def _fix_file(root: str, file: str, additions: list[Addition], save: Save) -> str:
    try:
        with open(file, "rb") as stream:
            data = stream.read()
        encoding = _exact_encoding(data)
        text = data.decode(encoding, "surrogateescape")
        old = text.removeprefix(_MARK)
        new = amended(file, old, additions)
        if new != old:
            save(file, (_MARK * text.startswith(_MARK) + new).encode(encoding, "surrogateescape"))
    except OSError as error:
        raise FileError(file, None, f"cannot be fixed: {error.strerror}; add the lines yourself") from None
    name = below(file, root) or os.path.basename(file)
    return "".join(unified_diff(_lines(old), _lines(new), f"a/{name}", f"b/{name}"))


def amended(file: str, text: str, additions: Iterable[Addition]) -> str:
    """The text of one manifest, with those of the additions that it lacks."""
    top = parse(file, text)
    tables = top.table("targets")
    wanted: dict[KeyPath, list[str]] = defaultdict(list)
    for target, key, entry in additions:
        if key == "ignore":
            table = top
        elif key in ("paths", "bin"):
            table = top.table("host")
        else:
            name = target.group or target.name
            written = next((each for each in tables if target_name(target.module, each) == name), None)
            if written is None:
                raise FileError(file, None, "changed during the audit; run the audit again")
            table = tables.table(written)
        if is_text(entry) and entry not in _in_force(table.strings(key)):
            wanted[*table.path, key].append(entry)
    for path, entries in wanted.items():  # one at a time, since two may need the same new table
        text = extend_lists(text, {path: list(dict.fromkeys(entries))})
    parse(file, text)  # never leave a manifest that cannot be read
    return text


def _in_force(inputs: list[str]) -> set[str]:
    """The entries that no later exclusion can undo."""
    exclusions = [index for index, pattern in enumerate(inputs) if pattern.startswith("!")]
    return set(inputs[max(exclusions, default=-1) + 1 :])


def _exact_encoding(data: bytes) -> str:
    """One that keeps the byte order, and reads a byte-order mark as a character."""
    encoding = encoding_of(data).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        return encoding + ("-le" if data.startswith(codecs.BOM_LE) else "-be")
    return encoding


def _lines(text: str) -> list[str]:
    return [f"{line}\n" for line in text.replace("\r\n", "\n").removesuffix("\n").split("\n")]
