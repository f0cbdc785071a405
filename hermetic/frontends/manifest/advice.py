"""What to change in the manifest, for each violation and finding."""

import os
import re

from hermetic import report
from hermetic.frontends.reading.toml_tables import quote
from hermetic.graph import Target
from sandbox import below, patterns

_NOT_UTF8 = re.compile("[\udc80-\udcff]")


def pattern_for(target: Target, path: str) -> str:
    """The entry of `inputs` that grants `path`. TOML cannot hold a byte that is not UTF-8, so `?` does."""
    return _NOT_UTF8.sub("?", patterns.escape(os.path.relpath(f"/{path}", f"/{target.module}")))


def advise(root: str, target: Target, kind: str, path: str, maker: str | None) -> str:
    name = target.group or target.name
    if kind == report.MISSING_EDGE and maker:
        return f"add {quote(maker)} to deps of {name}"
    if kind == report.UNDECLARED_HOST_READ:
        inside = below(path, root)
        if inside is None:
            return f"add {quote(path)} to [host] paths"
        entry = quote(pattern_for(target, inside))
        return f"read it under /workspace, not by the checkout's own path, with {entry} in inputs of {name}"
    if kind == report.UNDECLARED_WRITE:
        return f"write {quote(path)} under $HERMETIC_OUT to keep it, or under /tmp if it is scratch"
    if kind == report.UNUSED_INPUT:
        if path in target.inputs:
            return f"remove {quote(_as_written(target, path))} from inputs of {name}"
        return f"narrow inputs of {name}, or add {quote('!' + pattern_for(target, path))} to them"
    return f"add {quote(pattern_for(target, path))} to inputs of {name}"


def _as_written(target: Target, pattern: str) -> str:
    if not target.module:
        return pattern
    relative = os.path.relpath(f"/{pattern}", f"/{patterns.escape(target.module)}")
    return relative + "/" * pattern.endswith("/")
