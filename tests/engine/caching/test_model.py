"""After any edit, an incremental build equals a build from an empty store, with a server and without.

HERMETIC_TEST_EDITS sets how many edits are made, and HERMETIC_TEST_SEED which ones.
"""

import itertools
import json
import os
import shutil
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from unittest import mock

import pytest
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from hermetic.cli.perform import perform
from hermetic.options import Options
from hermetic.reports import json_report
from tests.engine.caching import model
from tests.engine.caching.projects import HITS, contents, folder_in, objects, program, remove
from tests.server.servers import serving
from tests.workspace import Workspace

EDITS = int(os.environ.get("HERMETIC_TEST_EDITS", 30))
SEED = int(os.environ.get("HERMETIC_TEST_SEED", 0))
EDITS_PER_PROJECT = 15
KINDS_OF_OBJECT = ("cas/blob", "cas/tree", "build/trace", "build/target", "build/cache")


def _toggle(items, item):
    if item in items:
        items.remove(item)
    else:
        items.append(item)


class Edits:
    """Each method makes one edit, and returns what it did."""

    def __init__(self, project, dice):
        self.project, self.dice = project, dice
        self.ws, self.store = project.ws, project.ws / ".hermetic"
        self.options = Options(str(self.ws.root), jobs=2, keep_going=True)

    def _present(self):
        return self.dice.choice(self.project.existing() or model.PATHS[:1])

    def _target(self):
        number = self.dice.randrange(model.TARGETS)
        return number, self.project.targets[number]

    def write(self):
        path, text = self.dice.choice(model.PATHS), self.dice.choice(model.TEXTS)
        self.project.write(path, text)
        return path, text

    def overwrite_keeping_size_and_time(self):
        file = self.ws / self._present()
        if file.is_symlink() or not file.is_file():
            return self.write()
        before = file.stat()
        file.write_text(file.read_text().translate(str.maketrans("xy", "yx")))
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        return file

    def nothing(self):
        return None

    def delete(self):
        remove(self.ws / (path := self._present()))
        return path

    def rename(self):
        old, new = self._present(), self.dice.choice(model.PATHS)
        if not os.path.lexists(self.ws / old):
            return self.write()
        aside = (self.ws / old).rename(self.ws.root.with_name("aside"))
        remove(self.project.make_way(new))
        aside.rename(self.ws / new)
        return old, new

    def chmod(self):
        file = self.ws / self._present()
        if file.is_symlink() or not file.is_file():
            return self.write()
        file.chmod(file.stat().st_mode ^ 0o111)
        return file

    def relink(self):
        path, destination = self.dice.choice(model.PATHS), self.dice.choice(model.LINKS)
        self.project.relink(path, destination)
        return path, destination

    def host(self):
        file = self.project.host / self.dice.choice(model.HOST_FILES)
        if file.exists() and self.dice.random() < 0.4:
            file.unlink()
        else:
            program(file, f"echo {self.dice.randrange(100)}")
        return file

    def config(self):
        self.options = replace(self.options, config=self.dice.choice([{}, {"key": ""}, {"key": "unset"}]))
        self.project.top["config"] = self.dice.choice([{}, {"key": "1"}, {"key": "2"}])
        self.project.save()
        return self.options.config, self.project.top["config"]

    def environment(self):
        before = os.environ.pop("MODE", None)
        if value := self.dice.choice([value for value in (None, "a", "b") if value != before]):
            os.environ["MODE"] = value
        return value

    def recipe(self):
        number, target = self._target()
        place = self.dice.randrange(len(target.steps) + 1)
        target.steps[place : place + 1] = [self.project.new_step(number, self.dice)]
        self.project.save()
        return number, target

    def declaration(self):
        number, target = self._target()
        match self.dice.randrange(8):
            case 0 if number:
                _toggle(target.deps, model.name_of(self.dice.randrange(number)))
            case 1:
                key = self.dice.choice(["script", "foreach", "cache", "pass_env"])
                setattr(target, key, not getattr(target, key))
            case 2:
                self.project.top["ignore"] = self.dice.choice([[], ["b.txt"], ["d/e"]])
            case 3:
                _toggle(self.project.top["host"]["paths"], f"{self.project.host}/outside")
            case _:
                _toggle(target.inputs, self.dice.choice(model.PATTERNS + tuple(target.inputs) * 3))
        self.project.save()
        return number, target, self.project.top

    def mode(self):
        recording = self.dice.choice(["record", "audit"])
        self.options = replace(self.options, mode="enforce" if self.options.recording else recording)
        return self.options.mode

    def selection(self):
        numbers = self.dice.sample(range(model.TARGETS), self.dice.choice([0, 0, 2]))
        self.options = replace(self.options, targets=tuple(map(model.name_of, numbers)))
        return self.options.targets

    def eviction(self):
        kinds = self.dice.sample(KINDS_OF_OBJECT, self.dice.randint(1, 3))
        for path in [path for kind in kinds for path in objects(self.store, kind)]:
            if self.dice.random() < 0.5:
                remove(path)
        return kinds

    def damage(self):
        kind = self.dice.choice(KINDS_OF_OBJECT)
        for file in sorted((self.store / kind).rglob("*")):
            if file.is_file() and not file.is_symlink() and self.dice.random() < 0.5:
                data = file.read_bytes()
                file.write_bytes(self.dice.choice([data[: len(data) // 2], data[:-1] + b"?"]))
        return kind

    def gc(self):
        size = self.dice.randrange(60_000)
        self.ws.hermetic("gc", "--max-size", size)
        return size


KINDS_OF_EDIT = [name for name in vars(Edits) if not name.startswith("_")]
KINDS_OF_EDIT += ["write", "write", "overwrite_keeping_size_and_time", "declaration", "mode"]


def build_here(options):
    """The JSON report, the exit status and the logs."""
    report = perform(options)
    logs = {line for each in report.targets for line in each.log.splitlines()}
    return json.loads(json_report.render(report)), report.exit_status, logs


def build_by_server(options):
    """The same, but among the logs is all else that the command printed."""
    ws = Workspace(options.cwd)
    words = ["audit"] if options.mode == "audit" else ["build", "--mode", options.mode]
    words += [f"--config={key}={value}" for key, value in options.config.items()]
    result = ws.hermetic(*words, "-kj2", "--json", *options.targets, env={"HERMETIC_SERVER": "on"}, code=None)
    lines = result.stderr.splitlines()  # a running recipe's `hermetic log` comes after its name
    return result.report, result.code, {*lines, *(line.partition(": ")[2] for line in lines)}


def account_of(report, status):
    """All that must not depend on what the store held."""
    assert report["error"] is None
    # A broken sandbox would fail both builds alike.
    assert all("exit status" in each["error"] for each in report["targets"] if each["status"] == "failed")
    return {
        "exit status": status,
        "violations": report["violations"],
        "findings": report["findings"],
        **{each["name"]: (each["tree"] or each["status"], each["error"]) for each in report["targets"]},
    }


class Machine(RuleBasedStateMachine):
    def __init__(self, tally, build):
        super().__init__()
        self.build = build
        self.tally = tally
        self.cleanup = ExitStack()
        self.history = []

    @initialize(dice=st.randoms(use_true_random=True))
    def create(self, dice):
        self.cleanup.enter_context(mock.patch.dict(os.environ))
        home = self.cleanup.enter_context(folder_in("/tmp"))
        host = self.cleanup.enter_context(folder_in(dice.choice(["/tmp", "/var/tmp", "/var/tmp"])))
        self.project = model.Project(Workspace(home / "project"), host, dice)
        self.edits = Edits(self.project, dice)
        self.history.append((self.project.ws / "hermetic.toml").read_text())
        if self.build is build_by_server:
            self.cleanup.enter_context(serving(self.project.ws))
        self.build(self.edits.options)

    @rule()
    def edit_and_compare(self):
        kind = self.edits.dice.choice(KINDS_OF_EDIT)
        self.history.append(f"{kind}: {getattr(self.edits, kind)()}")
        options, root = self.edits.options, self.project.ws.root
        incremental, status, logs = self.build(options)
        requested = options.targets or map(model.name_of, range(model.TARGETS))
        links = {name: root / "hermetic-out" / name[2:] for name in requested}
        delivered = {name: contents(link) for name, link in links.items() if link.is_symlink()}

        # In a copy, so that it leaves this checkout as the incremental build did.
        copy = root.with_name("copy")
        shutil.copytree(root, copy, symlinks=True, ignore=shutil.ignore_patterns(".hermetic", "hermetic-out"))
        fresh, fresh_status, fresh_logs = build_here(replace(options, cwd=str(copy)))
        made = (each for each in fresh["targets"] if each["tree"] and each["name"] in links)
        expected = {each["name"]: contents(each["path"]) for each in made}
        remove(copy)

        fresh_logs = {line.replace(str(copy), str(root)) for line in fresh_logs}
        story = "\n".join(self.history)
        ours, theirs = account_of(incremental, status), account_of(fresh, fresh_status)
        for key in [*ours, *theirs]:
            assert ours.get(key) == theirs.get(key), f"{key} differs after\n{story}"
        assert delivered == expected, story
        assert logs == fresh_logs if self.build is build_here else logs >= fresh_logs, story
        self.tally.update(["edits", *(each["status"] for each in incremental["targets"])])
        self.tally["with violations"] += bool(incremental["violations"])

    def teardown(self):
        self.cleanup.close()


@pytest.mark.timeout(600 + 10 * EDITS)
@pytest.mark.parametrize("build", [build_here, build_by_server])
def test_an_incremental_build_equals_a_build_from_an_empty_store(capsys, build):
    tally = Counter()
    # No shrinking: each step is two real builds, and a failure already tells its whole story.
    size = settings(max_examples=2, stateful_step_count=EDITS_PER_PROJECT + 1, phases=[Phase.generate])
    for number in itertools.count():
        run_state_machine_as_test(seed(f"{SEED}/{number}")(lambda: Machine(tally, build)), settings=size)
        capsys.readouterr()
        if tally["edits"] >= EDITS:
            break
    print(dict(tally))
    assert tally["ran"] and tally["with violations"] and any(tally[status] for status in HITS)
