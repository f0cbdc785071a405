"""`audit --fix`: write the missing declarations into the manifests."""

import codecs
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from difflib import unified_diff

from hermetic.errors import FileError
from hermetic.frontends.manifest.advice import pattern_for
from hermetic.frontends.manifest.module import target_name
from hermetic.frontends.reading.source import encoding_of
from hermetic.frontends.reading.toml_edit import extend_lists
from hermetic.frontends.reading.toml_places import KeyPath
from hermetic.frontends.reading.toml_tables import is_text, parse
from hermetic.graph import Graph, Target
from hermetic.report import UNDECLARED_HOST_READ, UNDECLARED_READ, Violation
from sandbox import below

Save = Callable[[str, bytes], None]  # replaces a file's bytes
_MARK = "\ufeff"


def fix(graph: Graph, violations: Iterable[Violation], save: Save) -> str:
    """Declare what can be declared, each in its target's own manifest. The diff; "" if nothing changed."""
    by_file: dict[str, list[tuple[Target, Violation]]] = defaultdict(list)
    for violation in violations:
        if target := graph.targets.get(violation.target):
            by_file[target.file].append((target, violation))
    return "".join(_fix_file(graph.root, file, found, save) for file, found in sorted(by_file.items()))


def _fix_file(root: str, file: str, found: list[tuple[Target, Violation]], save: Save) -> str:
    try:
        with open(file, "rb") as stream:
            data = stream.read()
        encoding = _exact_encoding(data)
        text = data.decode(encoding, "surrogateescape")
        old = text.removeprefix(_MARK)
        new = extend_lists(old, _additions(root, file, old, found))
        if new != old:
            parse(file, new)  # never leave a manifest that cannot be read
            save(file, (_MARK * text.startswith(_MARK) + new).encode(encoding, "surrogateescape"))
    except OSError as error:
        raise FileError(file, None, f"cannot be fixed: {error.strerror}; add the lines yourself") from None
    name = below(file, root) or os.path.basename(file)
    return "".join(unified_diff(_lines(old), _lines(new), f"a/{name}", f"b/{name}"))


def _additions(
    root: str, file: str, text: str, found: list[tuple[Target, Violation]]
) -> dict[KeyPath, list[str]]:
    top = parse(file, text)
    tables = top.table("targets")
    keys = {target_name(found[0][0].module, written): written for written in tables}
    inputs: dict[str, set[str]] = defaultdict(set)
    host = set()
    for target, (_, kind, path, *_) in found:
        if kind == UNDECLARED_READ:
            key = keys.get(target.group or target.name)
            if key is None:
                raise FileError(file, None, "changed during the audit; run the audit again")
            inputs[key].add(pattern_for(target, path))
        elif kind == UNDECLARED_HOST_READ and below(path, root) is None and is_text(path):
            host.add(path)
    additions: dict[KeyPath, list[str]] = {
        ("targets", key, "inputs"): sorted(entries - _in_force(tables.table(key).strings("inputs")))
        for key, entries in inputs.items()
    }
    additions["host", "paths"] = sorted(host - set(top.table("host").strings("paths")))
    return {path: entries for path, entries in additions.items() if entries}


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
