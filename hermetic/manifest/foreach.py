"""The items of a `foreach`. As in the shell, a link to a folder is followed, but never by `**`."""

from collections.abc import Iterator

from hermetic.probe import Probe
from paths import FOLDER, LINK, Patterns, below, join


def matches(
    probe: Probe, root: str, patterns: list[str], ignored: Patterns
) -> list[tuple[str, tuple[str, ...]]]:
    """Each item in order, with the other paths that a run needs to get there: links, and where they lead."""
    files = Patterns(pattern for pattern in patterns if pattern[0] == "!" or pattern[-1] != "/")
    folders = Patterns(pattern for pattern in patterns if pattern[0] == "!" or pattern[-1] == "/")
    bounded = [pattern for pattern in patterns if pattern[0] != "!" and "**" not in pattern]

    def is_followed(link: str) -> bool:
        """Whether a pattern names the link as one of its folders."""
        depth = link.count("/") + 1
        steps = ([name for name in pattern.split("/") if name != "."] for pattern in bounded)
        return any(
            len(names) > depth and Patterns(["/".join(names[:depth])]).matches(link) for names in steps
        )

    def walk() -> Iterator[tuple[str, tuple[str, ...]]]:
        pending: list[tuple[str, str, tuple[str, ...], bool]] = [("", root, (), False)]
        while pending:
            folder, real_folder, links_above, in_item = pending.pop()
            for name, kind in probe.entries(real_folder).items():
                path, real, links = join(folder, name), join(real_folder, name), links_above
                if not (files.may_hold(path) or folders.may_hold(path)) or ignored.matches(path):
                    continue
                if kind == LINK and is_followed(path) and probe.kind(real) == FOLDER:
                    kind, real, links = FOLDER, probe.realpath(real), (*links, real)
                is_item = folders.matches(path) and not in_item if kind == FOLDER else files.matches(path)
                if is_item:
                    inside = (below(each, root) for each in (*links, real)) if links else ()
                    yield path, tuple(filter(None, inside))
                if kind == FOLDER:
                    pending.append((path, real, links, folders.matches(path)))

    return sorted(walk())
