"""Advice that is the same in every imported format."""

import shlex


def host_advice(path: str) -> str:
    return f"pass --host {shlex.quote(path)} (or a folder above it), or a --root that holds it"
