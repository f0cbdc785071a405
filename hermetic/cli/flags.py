"""The options that commands share, and how they become `Options`."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import click

from hermetic.errors import HermeticError, UsageError
from hermetic.options import Options

_Command = TypeVar("_Command", bound=Callable[..., Any])
_REMOTE = ("cache", "exec", "instance", "upload", "accept", "timeout")


def group(*decorators: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    def apply(command: _Command) -> _Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _bash_prefix() -> str:
    """What stands before the last colon of the word that bash is completing, with that colon."""
    words = os.environ.get("COMP_WORDS", "").split()[: int(os.environ.get("COMP_CWORD") or 0) + 1]
    if os.environ.get("_HERMETIC_COMPLETE") != "bash_complete" or ":" not in words[-2:]:
        return ""
    if words[-1] != ":":
        words.pop()
    return "".join(words[-2:])


def complete_targets(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    from hermetic import project
    from hermetic.probe import Probe

    try:
        graph = project.load(options_from(**context.params), Probe())
    except (HermeticError, OSError):
        return []
    # Bash splits a word at a colon, and replaces only the part after it.
    typed = _bash_prefix()
    start = "" if typed and start == ":" else start
    names = (name for name, target in graph.targets.items() if not target.group)
    bare = bool(typed + start) and not (typed + start).startswith("/")
    spelled = (name.removeprefix("//") if bare else name for name in names)
    return [name[len(typed) :] for name in spelled if name.startswith(typed + start)]


directory = click.option(
    "-C", "directory", metavar="DIR", type=click.Path(), help="Work as if started in DIR."
)
store = click.option(
    "--store",
    metavar="DIR",
    type=click.Path(),
    envvar="HERMETIC_STORE",
    help="The store [default: .hermetic].",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Write one JSON document to standard output.")
mode = click.option(
    "--mode",
    type=click.Choice(["enforce", "record"]),
    default="enforce",
    help="Fail on a violation, or only report it.",
)
jobs = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Runs at a time [default: CPUs; for make, 1].",
)
host = click.option(
    "--host",
    "host_paths",
    metavar="PATH",
    type=click.Path(),
    multiple=True,
    help="Also allow this host path.",
)
targets = click.argument("targets", metavar="[TARGET]...", nargs=-1, shell_complete=complete_targets)
target = click.argument(
    "targets", metavar="TARGET", callback=lambda _, __, name: (name,), shell_complete=complete_targets
)

project = group(
    directory,
    click.option(
        "-f",
        "--file",
        type=click.Path(),
        help="A manifest, makefile, build.ninja, catalyst.build or alp plan.",
    ),
    click.option("--root", metavar="DIR", type=click.Path(), help="The root of a project with no manifest."),
    click.option("-c", "--config", metavar="KEY=VALUE", multiple=True, help="Set a config key."),
    click.option("-p", "--profile", help="The base profile."),
    host,
    click.option(
        "--pass-env",
        metavar="NAME",
        multiple=True,
        help="Make a change to this variable rerun the steps of make or ninja.",
    ),
    store,
)
remote_cache = group(
    click.option(
        "--remote-cache", metavar="URL", help="A shared cache: grpc://HOST:PORT or grpcs://HOST:PORT."
    ),
    click.option("--remote-instance", metavar="NAME", help="The server's instance name."),
    click.option(
        "--remote-accept", type=click.Choice(["any", "verified"]), help="What to take from it [default: any]."
    ),
    click.option("--remote-timeout", metavar="SECONDS", help="How long to wait for a silent server."),
)
building = group(
    project,
    jobs,
    click.option(
        "-k", "--keep-going", is_flag=True, help="After a failure, go on with what does not need it."
    ),
    mode,
    click.option("--no-cache", is_flag=True, help="Run everything, whatever is stored."),
    click.option("--require-cached", is_flag=True, help="Fail rather than run anything."),
    click.option("--plan", is_flag=True, help="Say what would run, and write nothing."),
    click.option("--watch", is_flag=True, help="Go again whenever something changes."),
    click.option("-v", "--verbose", is_flag=True, help="Also write build/debug/build.plan.json."),
    remote_cache,
    click.option("--remote-exec", metavar="URL", help="A build farm."),
    click.option(
        "--remote-upload",
        type=click.Choice(["none", "clean", "verified"]),
        help="What to publish [default: none].",
    ),
    as_json,
)


def options_from(**flags: Any) -> Options:
    """Takes any of the options above; ignores those that are not a build's."""
    try:
        cwd = os.path.realpath(flags.get("directory") or os.getcwd())
    except FileNotFoundError:
        raise UsageError("the current folder no longer exists; change to another") from None
    if not os.path.isdir(cwd):
        raise UsageError(f"-C {flags['directory']}: there is no such folder")

    def absolute(path: str) -> str:
        return os.path.normpath(os.path.join(cwd, os.path.expanduser(path)))

    if "HERMETIC_STORE_MAX_SIZE" in os.environ:
        from hermetic.store import size

        size.limit()  # a bad one is refused even where nothing would be stored
    config = {}
    for setting in flags.get("config") or ():
        key, equals, config[key] = setting.partition("=")
        if not (key and equals):
            raise UsageError(f"-c {setting}: write it as KEY=VALUE")
    if flags.get("no_cache") and flags.get("require_cached"):
        raise UsageError("--no-cache and --require-cached contradict each other; drop one")
    given = {name: value for name, value in flags.items() if value and name in Options.__dataclass_fields__}
    given |= {name: absolute(given[name]) for name in ("file", "root", "store") if name in given}
    given |= {"config": config, "host_paths": tuple(map(absolute, given.get("host_paths", ())))}
    given["remote"] = {name: flags.get(f"remote_{name}") for name in _REMOTE}
    given["as_json"] = (context := click.get_current_context(silent=True)) and context.params.get("as_json")
    given["jobs_given"] = "jobs" in given
    given.setdefault("jobs", len(os.sched_getaffinity(0)))
    return Options(cwd, **given)
