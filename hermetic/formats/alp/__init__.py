"""alp build plans: independent slices, each a few commands that fill a build folder."""

import os
import shlex
from collections.abc import Iterator

from hermetic.boundary.host import Host, host_advice
from hermetic.boundary.project import Project
from hermetic.boundary.system import is_shared
from hermetic.formats.alp.document import JsonNode
from hermetic.formats.alp.plan import SCHEMA_VERSION, TOKENS, Command, Plan, Slice, lineage
from hermetic.graph import Blocked, Graph, InPlace, InProject, Obstacle, Target
from hermetic.report import MISSING_EDGE, UNDECLARED_HOST_READ
from hermetic.source import Source
from paths import FOLDER, below
from sandbox.rules.layout import SYSTEM_PATH

_BACKENDS = ("zephyr", "yocto", "baremetal")
_BLOCKED = {"skip": Blocked.SKIPPED, "fail": Blocked.FAILED}
_TEST_NAMES = ("test", "check")  # `hermetic test` builds the first of these that is a slice
_SEPARATORS = {"EXTRA_ZEPHYR_MODULES": ";"}  # a CMake list


def load(source: Source, text: str) -> Graph:
    root = source.probe.realpath(source.root or source.cwd)
    host = Host(source, Project((root,)))
    tokens = _tokens(source, root)
    plan = Plan(JsonNode.parse(source.file, text), source.probe, root, tokens)
    _allow_sdk(source, plan, tokens, host)
    obstacles = [_obstacle(each, root, host) for each in plan.slices]  # first, as it completes PATH
    own_files: dict[str, dict[str, bytes]] = {each.build_dir: {} for each in plan.slices}
    for path, contents in plan.artefacts.items():
        for folder in filter(own_files.__contains__, lineage(path)):
            own_files[folder][path] = contents
    targets, cores = {}, {each.core for each in plan.slices}
    test = next((name for name in _TEST_NAMES if name in cores), None)
    for each, obstacle in zip(plan.slices, obstacles, strict=True):
        targets[each.core] = Target(
            each.core,
            source.file,
            each.line,
            command=_argv(each.commands, root),
            cwd=each.commands[0].cwd if each.commands else "",
            env=_environment(each, host),
            pass_env=source.pass_env,
            test=each.core == test,
            in_place=InPlace(each.build_dir, own_files[each.build_dir]),
            obstacle=Obstacle(_BLOCKED[plan.policy[obstacle[0]]], obstacle[1]) if obstacle else None,
        )
    unset = [name for name in plan.tokens_used if name not in tokens]
    refusal = None
    if unset:
        flags = " ".join(f"-c {name}=PATH" for name in unset)
        refusal = f"{source.file}:{plan.tokens_used[unset[0]]}: ${{{unset[0]}}} has no value; pass {flags}"
    return Graph(
        "alp",
        source.file,
        root,
        targets,
        default=tuple(targets),
        advice=_advice,
        aliases={each.build_dir: each.core for each in plan.slices},
        host_paths=host.paths,
        host_bin=tuple(host.bin),
        delivery=InProject(plan.artefacts),
        keep_going=True,
        summary=(*_summary(plan), *([f"  cannot be built yet: {refusal}"] if refusal else [])),
        warnings=tuple(plan.warnings),
        refusal=refusal,
    )


def _tokens(source: Source, root: str) -> dict[str, str]:
    given = {name: source.config[name] for name in TOKENS if source.config.get(name)}
    python = given.pop("PYTHON", "python3")
    tokens = {name: os.path.normpath(os.path.join(source.cwd, path)) for name, path in given.items()}
    if "/" in python:
        python = os.path.normpath(os.path.join(source.cwd, python))
    else:  # CMake wants a path
        python = Host(source, Project((root,))).locate(python) or python
    return {"PROJECT_ROOT": root, "PYTHON": python} | tokens


def _allow_sdk(source: Source, plan: Plan, tokens: dict[str, str], host: Host) -> None:
    if "PYTHON" in plan.tokens_used:
        host.locate(tokens["PYTHON"])
    folders = [tokens[name] for name in ("SDK_ROOT", "TOOLCHAIN_ROOT") if name in tokens]
    # A plan without tokens names the SDK only here.
    folders += sorted({each.env.get("ALP_SDK_ROOT", "") for each in plan.slices})
    for folder in filter(os.path.isabs, folders):
        if source.probe.kind(folder) == FOLDER and not is_shared(source.probe, source.probe.realpath(folder)):
            host.allow(os.path.normpath(folder))


def _obstacle(each: Slice, root: str, host: Host) -> tuple[str, str] | None:
    """The case of `executionPolicy` that keeps the slice from running, and the reason in words."""
    if each.backend not in _BACKENDS:
        return "unknownBackend", f'its backend "{each.backend}" is none of {", ".join(_BACKENDS)}'
    if not each.commands:
        return "nullCommand", "the plan has no command for it"
    path = [*each.env.get("PATH", "").split(":"), *each.env_append.get("PATH", ())]
    for index, command in enumerate(each.commands):
        tool = command.tool
        if "/" in tool:
            tool = os.path.normpath(os.path.join(root, command.cwd, tool))
            if index and below(tool, os.path.join(root, each.build_dir)):
                continue  # an earlier command is to build it
        if not host.locate(tool, path):
            return "missingTool", f"its tool {command.tool} was not found; install it, or put it on PATH"
    return None


def _argv(commands: tuple[Command, ...], root: str) -> tuple[str, ...]:
    """One command line for them all. A shell only chains them: each word is quoted, so none is expanded."""
    if len(commands) < 2:
        return tuple(word for command in commands for word in (command.tool, *command.args))
    lines: list[str] = []
    for command in commands:
        cwd = shlex.quote(os.path.join(root, command.cwd))
        words = shlex.join([command.tool, *command.args])
        lines += f"[ -d {cwd} ] || /bin/mkdir -p {cwd}", f"(cd {cwd}; exec {words})"
    return ("/bin/sh", "-ec", "\n".join(lines))


def _environment(each: Slice, host: Host) -> dict[str, str]:
    env = dict(each.env)
    for name, values in each.env_append.items():
        separator = _SEPARATORS.get(name, ":")
        start = env.get(name, ":".join((*host.bin, *SYSTEM_PATH)) if name == "PATH" else "")
        present = start.split(separator) if start else []
        env[name] = separator.join(
            present + [value for value in dict.fromkeys(values) if value not in present]
        )
    return dict(sorted(env.items()))


def _summary(plan: Plan) -> Iterator[str]:
    yield f"alp build plan (schema v{SCHEMA_VERSION}) for {plan.sku}"
    yield f"  board: {plan.board}"
    yield f"  build root: {plan.build_root}"
    yield f"  slices ({len(plan.slices)}):"
    for each in plan.slices:
        first, *rest = [" ".join((step.tool, *step.args)) for step in each.commands] or ["(no command)"]
        yield f"    {each.core} [{each.backend}] {first} -> {each.build_dir}"
        yield from (f"      then {command}" for command in rest)
    for title, lines in (("shared artefacts", plan.shared), ("warnings", plan.warnings)):
        yield f"  {title} ({len(lines)}){':' if lines else ''}"
        yield from (f"    {line}" for line in lines)


def _advice(target: Target, kind: str, path: str, maker: str | None) -> str:
    if kind == UNDECLARED_HOST_READ:
        return host_advice(path)
    if kind == MISSING_EDGE:
        return f"slices are independent: make {path} a shared artefact, or have {target.name} build its own"
    return f"keep what {target.name} writes inside its buildDir"
