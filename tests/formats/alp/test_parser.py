import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hermetic.graph import Blocked
from tests.build_files import SPELLINGS, damaged, load, loads_or_refuses, refusal
from tests.formats.alp.plans import artefact, command, plan, slice_of

SAMPLE = plan(
    slice_of(
        "m4",
        "echo",
        "$<1:${PROJECT_ROOT}/out>",
        "${SDK_ROOT};${TOOLCHAIN_ROOT}",
        "${PYTHON}",
        env={"PYTHONPATH": "/first:${SDK_ROOT}", "SDK": "${SDK_ROOT}"},
        envAppendPath={"PYTHONPATH": ["${SDK_ROOT}", "/last"], "EXTRA_ZEPHYR_MODULES": ["/a", "/b", "/a"]},
        configArtefacts=[artefact("build/m4/alp.conf", "${SDK_ROOT} ${SECRET} é\r\n")],
        newKey={"ignored": "${UNKNOWN}"},
    ),
    slice_of("a7", "true", postCommands=[command("a7", "true")]),
    sharedArtefacts=[artefact("build/generated/ipc.h", "shared")],
    executionPolicy={"missingTool": "skip"},
    warnings=[{"code": "new-code", "coreId": "m4", "message": "look"}, {"code": "other", "message": "out"}],
)
TOKENS = {"SDK_ROOT": "/sdk", "TOOLCHAIN_ROOT": "/tools", "PYTHON": "/py/python"}


def test_tokens_are_replaced_and_generator_expressions_survive(ws):
    graph = load(ws, "plan.json", SAMPLE, config=TOKENS)
    assert graph.targets["m4"].command == ("echo", f"$<1:{ws.root}/out>", "/sdk;/tools", "/py/python")
    conf = "/sdk ${SECRET} é\r\n".encode()
    assert graph.delivery.artefacts == {"build/generated/ipc.h": b"shared", "build/m4/alp.conf": conf}
    assert graph.targets["m4"].in_place.files == {"build/m4/alp.conf": conf}
    assert graph.warnings == ("[new-code] m4: look", "[other] out") and graph.refusal is None


def test_path_values_are_appended_once(ws):
    env = load(ws, "plan.json", SAMPLE, config=TOKENS).targets["m4"].env
    assert env == {"PYTHONPATH": "/first:/sdk:/last", "SDK": "/sdk", "EXTRA_ZEPHYR_MODULES": "/a;/b"}


def test_tokens_stay_in_a_tool_and_in_a_plan_without_the_mode(ws):
    assert (
        "${PYTHON} was not found"
        in load(ws, "plan.json", plan(slice_of("a", "${PYTHON}"))).targets["a"].obstacle.reason
    )
    graph = load(ws, "plan.json", plan(slice_of("a", "echo", "${ANY}"), planPathMode=None))
    assert graph.targets["a"].command == ("echo", "${ANY}")


def test_a_token_with_no_value_lets_the_plan_be_shown_but_not_built(ws):
    assert "pass -c SDK_ROOT=PATH -c TOOLCHAIN_ROOT=PATH" in load(ws, "plan.json", SAMPLE).refusal


@pytest.mark.parametrize(
    ("case", "default", "blocked"),
    [
        ("unknownBackend", "fail", slice_of("a", "true", backend="nuttx")),
        ("missingTool", "skip", slice_of("a", "no-such-tool")),
        ("missingTool", "skip", slice_of("a", "true", postCommands=[command("a", "no-such-tool")])),
        ("nullCommand", "skip", slice_of("a")),
    ],
)
@pytest.mark.parametrize("action", [None, "skip", "fail"])
def test_the_policy_says_whether_a_slice_is_skipped_or_fails(ws, case, default, blocked, action):
    target = load(ws, "plan.json", plan(blocked, executionPolicy={case: action})).targets["a"]
    assert target.obstacle.result is {"skip": Blocked.SKIPPED, "fail": Blocked.FAILED}[action or default]
    assert target.obstacle.reason


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_the_text_reads_alike(ws, spelling):
    expected = load(ws, "plan.json", SAMPLE, config=TOKENS)
    graph = load(ws, "other-name", SPELLINGS[spelling](SAMPLE), config=TOKENS)
    assert (graph.summary, graph.delivery.artefacts) == (expected.summary, expected.delivery.artefacts)


@pytest.mark.parametrize(
    ("text", "on_line", "cause"),
    [
        (plan(schemaVersion=2), "schemaVersion", "is 2, but hermetic reads only version 1"),
        (plan(schemaVersion=True), "schemaVersion", "is True"),
        (plan(planPathMode="absolute"), "planPathMode", "must be tokened"),
        (plan(executionPolicy={"nullCommand": "warn"}), "nullCommand", "skip or fail"),
        (plan(slices={}), "slices", "slices must be an array"),
        (plan(slice_of("a", "echo", 5)), "5", "slices[0].command.args[0] must be a string"),
        (plan(slice_of("a", "echo", "${NOPE}")), "NOPE", "unknown token ${NOPE}"),
        (plan(slice_of("a", "echo", "x\0")), "u0000", "NUL"),
        (plan(slice_of("a", env={"A=B": ""})), "A=B", "cannot be a variable"),
        (plan(slice_of("a", buildDir="build/../../x")), "buildDir", "out of the project root"),
        (plan(slice_of("a", buildDir=".")), "buildDir", "may not write"),
        (plan(slice_of("a", command={"tool": "true", "cwd": "/tmp"})), "/tmp", "out of the project root"),
        (plan(sharedArtefacts=[artefact("/etc/x")]), "/etc/x", "out of the project root"),
        (plan(sharedArtefacts=[artefact(".git/config")]), ".git", "may not write"),
        (plan(sharedArtefacts=[artefact("build/x", "\ud800")]), "ud800", "surrogate"),
        (plan(slice_of("a"), sharedArtefacts=[artefact("build/a")]), '"path"', "also needs as a folder"),
        (plan(slice_of("a"), slice_of("b", buildDir="build/a/b")), "build/a/b", "duplicate output: a builds"),
        (plan(slice_of("a"), slice_of("a", buildDir="build/b")), "coreId", "is a duplicate"),
        (plan().replace('"sku"', "sku"), "sku", "not valid JSON"),
        ('\n{"name": "package"}', "name", "no alp build plan"),
    ],
)
def test_a_fault_is_named_with_its_line(ws, text, on_line, cause):
    line = text.count("\n", 0, text.rindex(on_line)) + 1
    message = refusal(ws, "plan.json", text)
    assert message.startswith(f"plan.json:{line}: ") and cause in message


def test_a_link_that_leaves_the_root_is_refused(ws):
    (ws / "build").symlink_to(ws.root.parent)
    assert "out of the project root" in refusal(ws, "plan.json", plan(slice_of("a")))


def test_endless_nesting_is_refused(ws):
    assert "nests too deeply" in refusal(ws, "plan.json", '{"a":' * 200_000)


@settings(max_examples=400)
@given(damaged(SAMPLE, ["{", "}", "[", "]", ",", ":", '"', "null", "1", "\\u0000", "${", "..", "/", "\n"]))
def test_any_bytes_give_a_graph_or_a_clear_error(ws, data):
    loads_or_refuses(ws, "plan.json", data)


@settings(max_examples=300)
@given(st.data(), st.sampled_from([None, True, 1.5, "", "/", "..", "${X}", [], [[]], {}, {"": None}]))
def test_any_value_in_any_place_gives_a_graph_or_a_clear_error(ws, data, value):
    top = inner = json.loads(SAMPLE)
    while isinstance(inner, dict | list) and inner and (inner is top or data.draw(st.integers(0, 4))):
        holder = inner
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        inner = holder[key]
    holder[key] = value
    loads_or_refuses(ws, "plan.json", json.dumps(top).encode())
