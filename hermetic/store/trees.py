"""Tree manifests: the canonical description of a folder."""

from typing import NamedTuple

from hermetic.store import codec
from paths import FILE, FOLDER, LINK
from sandbox.rules.shown import Shown

HEADER = "hermetic-tree 1"
# Adds `private` rows. A tree with none is written as version 1, so that its id stays the same.
_PRIVATE_HEADER = "hermetic-tree 2"

_GROUP, _OTHERS = 0o070, 0o007
_WITHHELD = {"group": _GROUP, "others": _OTHERS, "both": _GROUP | _OTHERS}


class Entry(NamedTuple):
    kind: str
    blob: str = ""
    size: int = 0
    executable: bool = False
    target: str = ""  # of a link
    withheld: int = 0  # the mode bits of those who may not read it

    def shown(self, real: str = "") -> Shown:
        """The entry as a run sees it. `real` is where its bytes are."""
        kind, blob, size, executable, target, withheld = self
        return Shown(
            kind,
            None,
            size,
            executable,
            target,
            real,
            digest=blob or None,
            withheld=withheld * (kind == FILE),
        )


# Every folder has an entry of its own. Sorted by path, a folder comes before what it holds.
Tree = dict[str, Entry]


def _row(path: str, entry: Entry) -> codec.Row:
    if entry.kind == FILE:
        return ("exec" if entry.executable else FILE, path, entry.blob, str(entry.size))
    return (LINK, path, entry.target) if entry.kind == LINK else (FOLDER, path)


def encode(tree: Tree) -> bytes:
    paths, words = sorted(tree), {bits: word for word, bits in _WITHHELD.items()}
    rows = [_row(path, tree[path]) for path in paths]
    private = [("private", path, words[tree[path].withheld]) for path in paths if tree[path].withheld]
    return codec.encode(_PRIVATE_HEADER if private else HEADER, [*rows, *private])


def decode(data: bytes) -> Tree | None:
    """None unless it is canonical, and no path in it could lead outside the tree."""
    tree: Tree = {}
    for row in codec.decode(HEADER, data) or codec.decode(_PRIVATE_HEADER, data) or ():
        match row:
            case ["file" | "exec" as kind, path, blob, size] if codec.is_id(blob) and _is_size(size):
                entry = Entry(FILE, blob, int(size), kind == "exec")
            case ["link", path, target] if target and "\0" not in target:
                entry = Entry(LINK, target=target)
            case ["folder", path]:
                entry = Entry(FOLDER)
            case ["private", path, word] if word in _WITHHELD and path in tree and tree[path].kind != LINK:
                tree[path] = tree[path]._replace(withheld=_WITHHELD[word])
                continue
            case _:
                return None
        parent, slash, name = path.rpartition("/")
        if name in ("", ".", "..") or "\0" in name or (slash and tree.get(parent) != Entry(FOLDER)):
            return None
        tree[path] = entry
    return tree if encode(tree) == data else None


def _is_size(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 20
