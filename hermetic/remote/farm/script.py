"""target.sh: a target's command, and the answers to its calls, for run.sh and client.sh on the worker."""

import os
from collections.abc import Iterable, Mapping, Sequence
from shlex import quote

from hermetic.engine.recipe import Recipes
from hermetic.engine.running.protocol import folder_name
from hermetic.graph import Target
from sandbox.rules import layout
from sandbox.rules.shown import EPOCH

_DAY = 86400
_SANDBOX_PATHS = (layout.WORKSPACE, "/hermetic", "/tmp")
_ROOTED_VARIABLES = ("HERMETIC_OUT", "HERMETIC_WORKSPACE", "HOME", "PATH", "TMPDIR")


def _rooted(path: str) -> str:
    """A word for a path that the sandbox provides, wherever the worker has put the input root."""
    inside = any(f"{path}/".startswith(f"{top}/") for top in _SANDBOX_PATHS)
    return '"$root"' * inside + quote(path)


def _switch(name: str, subject: str, cases: Iterable[tuple[str, str]]) -> str:
    arms = "".join(f"    ({quote(key)}) {action} ;;\n" for key, action in cases)
    return f'{name}() {{\n    case "{subject}" in\n{arms}    (*) return 1 ;;\n    esac\n}}\n'


def _set_times(ages: Mapping[str, int]) -> str:
    """A leftover must look older than the sources, as it does here, or make would take it for up to date."""
    distinct = sorted({*ages.values()})
    commands = (
        f"printf '%s\\0' {' '.join(quote(path) for path in ages if ages[path] == age)} | "
        f"xargs -0 touch -c -d @{EPOCH - age * _DAY} --"
        for age in (distinct if len(distinct) > 1 else ())
    )
    return f"set_times() {{\n    {' && '.join(commands) or ':'}\n}}\n"


def write(
    recipes: Recipes,
    target: Target,
    deps: Mapping[str, str],
    files: Mapping[str, int],
    globs: Mapping[str, Sequence[str]],
) -> bytes:
    """`deps` gives each dependency's tree, `files` the age of each input, and `globs` the known matches."""
    variables = [
        f"{name}={_rooted(value) if name in _ROOTED_VARIABLES else quote(value)}"
        for name, value in sorted(recipes.fixed_environment(target).items())
    ]
    command = [_rooted(target.command[0]), *map(quote, target.command[1:])]
    config = ((key, f"printf '%s\\n' {quote(value)}") for key, value in sorted(target.config.items()))
    edges = ((name, f"tree={tree} folder={quote(folder_name(name))}") for name, tree in deps.items())
    matches = (
        (pattern, f'printf "$1" {" ".join(map(quote, paths))}' if paths else ":")
        for pattern, paths in globs.items()
    )
    # The command and `cwd` are expanded before the recipe's own variables can replace ours.
    return os.fsencode(
        f"cwd={_rooted(recipes.cwd(target))}\n"
        f'recipe() {{\n    cd "$cwd" && set -- {" ".join(command)} &&\n'
        f'    export {" ".join(variables)} && exec "$@"\n}}\n'
        + _set_times(files)
        + _switch("config", "$1", config)
        + _switch("dependency", "$1", edges)
        + _switch("matches", "$2", matches)
        + _switch("is_sent", "$1", ((path, ":") for path in files))
    )
