"""Spells the paths in a recipe's output so that the user's editor can open them.

Logs are stored as the sandbox saw them, so one that is replayed in another checkout names that checkout.
"""

import os
import re

from hermetic.graph import OUT_FOLDER, Graph, Target, link_name
from paths import join
from sandbox.rules.layout import DEPS, OUT, WORKSPACE

_COLOUR = r"(?:\x1b\[[0-9;]*[mK])*"
_SANDBOX_PATH = rf"(^|[^\w./~-]|\x1b\[[0-9;]*[mK]|\s-[A-Z])({WORKSPACE}|{OUT}(?=/)|{DEPS})(?![\w.-])"
_OWN_WARNING = r"(?:^|\n)hermetic: warning: .*"  # it means the sandbox's path where it names one
# A relative path with a line number, where compilers put one: `a.c:3`, `--> a.rs:3`, `a.ts(3,1)`.
_LEAD_IN = rf"(?:In file included from| +from| *{_COLOUR} *-->)? ?"
_PLACE = rf"(?m)(^{_LEAD_IN}{_COLOUR})([\w.][\w./+-]*)(?={_COLOUR}[:(]\d)"


def for_user(log: str, graph: Graph, target: Target, cwd: str) -> str:
    """`cwd` is the folder where the user gave the command."""
    if not log:
        return log
    if not target.in_place:
        links = join(graph.root, OUT_FOLDER)
        own = join(links, link_name(target.group or target.name))
        places = {WORKSPACE: graph.root, DEPS: links, OUT: own}
        log = re.sub(
            f"{_OWN_WARNING}|{_SANDBOX_PATH}",
            lambda found: found[1] + places[found[2]] if found[2] else found[0],
            log,
        )
    if (folder := join(graph.root, target.cwd)) == cwd:
        return log

    def absolute(found: re.Match[str]) -> str:
        file = os.path.normpath(join(folder, found[2]))
        return found[1] + file if os.path.isfile(file) else found[0]

    return re.sub(_PLACE, absolute, log)
