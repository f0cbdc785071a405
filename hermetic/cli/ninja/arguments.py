"""Ninja's options. `getopt` would import more than all the rest of `--version` does."""

_USAGE = """\
usage: hermetic-ninja [OPTION...] [TARGET...]

Builds as ninja does, with each step in hermetic's sandbox and cache. Undeclared reads are
reported, but fail nothing; `hermetic audit` fails for them.

  -C DIR         work in DIR
  -f FILE        the build file [default: build.ninja]
  -j N           steps at a time; 0 for no limit [default: CPUs]
  -k N           stop after N failures; 0 for no limit [default: 1]
  -l LOAD        start no further step while the load average is above LOAD
  -n             say what would run, and run nothing
  -v, --verbose  show commands, not descriptions
  --quiet        show only what the commands print
  -d explain     say why each step runs
  -t TOOL ...    run a tool; `-t list` names them
  --version      the version of ninja that this stands in for
"""
_LONG = {"--help": "h", "--verbose": "v", "--quiet": "quiet", "--version": "version"}
_WITH_VALUE = "Cdfjkltw"
_MODES = {
    "d": ("explain", "keepdepfile", "keeprsp", "nostatcache", "stats"),
    "w": ("dupbuild=err", "dupbuild=warn", "phonycycle=err", "phonycycle=warn"),
}


class UsageError(Exception):
    """A bad command line."""


class Arguments:
    folder = ""
    file = "build.ninja"
    jobs: int | None = None
    max_failures = 1
    max_load = 0.0
    dry_run = verbose = quiet = explain = version = False
    help = ""
    tool = ""

    def __init__(self) -> None:
        self.words: list[str] = []  # the targets, or what the tool is given


def parse(words: list[str]) -> Arguments:
    """Options may follow targets. All that follows `-t TOOL` is the tool's."""
    arguments = Arguments()
    rest = iter(words)
    for word in rest:
        if word == "--":
            break
        if word.startswith("--"):
            known = [option for name, option in _LONG.items() if name.startswith(word)]
            _set(arguments, known[0] if len(known) == 1 else word[1:], "")
        elif word.startswith("-") and word != "-":
            for end, letter in enumerate(word[1:], 2):
                value = (word[end:] or next(rest, None)) if letter in _WITH_VALUE else ""
                if value is None:
                    raise UsageError(f"-{letter} needs a value; see `hermetic-ninja -h`")
                _set(arguments, letter, value)
                if letter in _WITH_VALUE:
                    break
        else:
            arguments.words.append(word)
        if arguments.tool:
            break
    arguments.words += rest
    return arguments


def _set(arguments: Arguments, option: str, value: str) -> None:
    try:
        match option:
            case "C":
                arguments.folder = value
            case "f":
                arguments.file = value
            case "t":
                arguments.tool = value
            case "j" if int(value) >= 0:
                arguments.jobs = int(value)
            case "j":
                raise ValueError
            case "k":
                arguments.max_failures = max(int(value), 0)
            case "l":
                arguments.max_load = max(float(value), 0.0)
            case "n" | "v" | "quiet" | "version":
                setattr(arguments, {"n": "dry_run", "v": "verbose"}.get(option, option), True)
            case "h":
                arguments.help = _USAGE
            case "d" | "w" if value == "list":
                arguments.help = (
                    f"-{option} takes {', '.join(_MODES[option])}; only -d explain has an effect\n"
                )
            case "d" | "w" if value in _MODES[option]:
                arguments.explain |= value == "explain"
            case "d" | "w":
                raise UsageError(f"unknown setting -{option} {value}; `-{option} list` names them")
            case _:
                raise UsageError(f"unknown option -{option}; see `hermetic-ninja -h`")
    except ValueError:
        raise UsageError(f"-{option} takes a number that is not negative, not '{value}'") from None
