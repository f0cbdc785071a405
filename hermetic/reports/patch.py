"""Changed files as a diff for `git apply` or `patch -p1`."""

import os
import re
from collections.abc import Mapping
from difflib import unified_diff


def render(changes: Mapping[str, tuple[str, str]], top: str) -> str:
    """`changes` has the old and the new text of each file. Names are given from `top`."""
    parts = []
    for path, texts in sorted(changes.items()):
        name = os.path.relpath(os.path.realpath(path), top)
        old, new = (re.findall(r"[^\n]*\n|[^\n]+", text) for text in texts)
        before, after = _quoted(f"a/{name}"), _quoted(f"b/{name}")
        parts.append(f"diff --git {before} {after}\n")
        for line in unified_diff(old, new, before, after):
            parts.append(line if line.endswith("\n") else f"{line}\n\\ No newline at end of file\n")
    return "".join(parts)


def _quoted(name: str) -> str:
    spelled = re.sub(r'[\x00-\x1f"\\]', lambda found: f"\\{ord(found[0]):03o}", name)
    return f'"{spelled}"' if spelled != name or " " in name else name
