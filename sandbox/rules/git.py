"""The little that the rules must know of git: what a .gitignore says, and where a worktree's data is."""

import os
import re

from paths import below

GIT = ".git"

_TOKEN = re.compile(r"(?:^|(?<=/))\*\*(?:/|$)|\*|\[[!^]?+\]?+[^]]*\]|\\.|.", re.S)


class IgnoreFile:
    """The patterns of one .gitignore, as one regular expression in which the last line comes first."""

    def __init__(self, text: str) -> None:
        self._ignores: list[bool] = []
        choices = []
        for line in reversed(text.removeprefix("\ufeff").split("\n")):
            line = re.sub(r"(?<!\\) +$", "", line.removesuffix("\r"))
            if line and not line.startswith("#") and (regex := _translate(line.removeprefix("!"))):
                self._ignores.append(not line.startswith("!"))
                choices.append(f"({regex})")
        self._regex = re.compile("|".join(choices) or "(?!)", re.S)

    def ignores(self, path: str, is_folder: bool) -> bool | None:
        """None if no line matches. `path` is relative to the file's folder."""
        match = self._regex.fullmatch(path + "/" * is_folder)
        return self._ignores[match.lastindex - 1] if match and match.lastindex else None


def _translate(pattern: str) -> str | None:
    """None for a malformed pattern, which git skips too."""
    body = pattern.removesuffix("/")
    start = "" if "/" in body else "(?:.*/)?"
    regex = start + "".join(map(_translate_token, _TOKEN.findall(body.removeprefix("/"))))
    regex += "(?<!/)/" if pattern.endswith("/") else "(?<!/)/?"
    if "[" in body:
        try:
            re.compile(regex)
        except re.error:
            return None
    return regex


def _translate_token(token: str) -> str:
    if token.startswith("*"):
        return {"**/": "(?:.*/)?", "**": ".+"}.get(token, "[^/]*")
    if token.startswith("[") and len(token) > 1:
        members = re.sub(r"[][&~|]", r"\\\g<0>", token[1:-1])
        return f"(?!/)[{re.sub('^!', '^', members)}]"
    return "[^/]" if token == "?" else re.escape(token[-1])


def _first_line(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.readline(4096)).rstrip("\r\n")
    except OSError:
        return ""


def linked_folder(root: str) -> str:
    """What the .git file of a worktree or a submodule points to, as it is written. "" if there is none."""
    line = _first_line(f"{root}/{GIT}")
    return line.removeprefix("gitdir: ") if line.startswith("gitdir: ") and "\0" not in line else ""


def outside_folders(root: str) -> tuple[str, ...]:
    """The folders outside the checkout that hold its repository, its own one first."""
    if not (linked := linked_folder(root)):
        return ()
    own = os.path.realpath(os.path.join(root, linked))
    common = os.path.realpath(os.path.join(own, _first_line(f"{own}/commondir").replace("\0", "")))
    is_repository = os.path.isfile(f"{own}/HEAD") and os.path.isdir(f"{common}/objects")
    return (own, common) if is_repository and below(own, root) is None else ()
