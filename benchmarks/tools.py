"""Each tool under test: how to write a workload for it, build it, and get back to cold."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.workloads import Workload

JOBS = 2
HERMETIC = str(Path(sys.executable).with_name("hermetic"))


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(*cells: str) -> None:
    print_row(*cells)
    print_row(*["---"] * len(cells))


class Tool:
    name = ""
    uses_server = False

    def __init__(self, folder: Path, workload: Workload) -> None:
        self.folder = folder
        self.steps = workload.steps
        self.has_built = False
        for path, content in workload.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(content)
        self.describe()

    def describe(self) -> None:
        raise NotImplementedError

    def command(self) -> list[str]:
        raise NotImplementedError

    def clean(self) -> None:
        for step in self.steps:
            self.output(step.output).unlink(missing_ok=True)

    def output(self, name: str) -> Path:
        return self.folder / name

    def close(self) -> None:
        """Stop whatever it has left running."""

    def call(self, *command: str) -> str:
        env = os.environ | {"HERMETIC_SERVER": "on" if self.uses_server else "off"}
        done = subprocess.run(
            command, cwd=self.folder, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        if done.returncode:
            sys.exit(f"{self.name} failed in {self.folder}:\n{done.stdout[-3000:]}")
        return done.stdout

    def build(self) -> float:
        """Seconds."""
        began = time.perf_counter()
        self.call(*self.command())
        seconds = time.perf_counter() - began
        if missing := [step.output for step in self.steps if not self.output(step.output).exists()]:
            sys.exit(f"{self.name} did not produce {missing[0]}")
        self.has_built = True
        return seconds


class Ninja(Tool):
    name = "ninja"

    def describe(self) -> None:
        lines = ["rule run", "  command = $text"]
        for step in self.steps:
            lines.append(f"build {step.output}: run {' '.join(step.sources + step.deps + step.headers)}")
            lines.append(f"  text = {step.plain.replace('$', '$$')}")
        (self.folder / "build.ninja").write_text("\n".join([*lines, ""]))

    def command(self) -> list[str]:
        return ["ninja", f"-j{JOBS}"]


class Tup(Tool):
    name = "tup"

    def describe(self) -> None:
        if not shutil.which("fusermount3"):
            sys.exit("tup needs fusermount3, or it leaves its mount behind; install the fuse3 package")
        rules = (
            f": {' '.join(step.sources + step.deps)} |> {step.plain} |> {step.output}\n"
            for step in self.steps
        )
        (self.folder / "Tupfile").write_text("".join(rules))
        self.call("tup", "init")

    def command(self) -> list[str]:
        return ["tup", f"-j{JOBS}"]

    def clean(self) -> None:
        super().clean()
        shutil.rmtree(self.folder / ".tup")
        self.call("tup", "init")


class Bazel(Tool):
    name = "Bazel"

    def describe(self) -> None:
        rules = []
        for step in self.steps:
            inputs = " ".join(f"$(location {path})" for path in step.sources + step.deps)
            command = step.command.replace("$", "$$").format(inputs=inputs, output="$@")
            sources, outputs = json.dumps(step.sources + step.deps + step.headers), json.dumps([step.output])
            rules.append(
                f'genrule(name="{step.output}_", srcs={sources}, outs={outputs}, cmd={json.dumps(command)})\n'
            )
        (self.folder / "BUILD").write_text("".join(rules))
        (self.folder / "WORKSPACE").touch()

    def _bazel(self, *words: str) -> list[str]:
        return ["bazel", f"--output_user_root={self.folder}-state", *words]

    def command(self) -> list[str]:
        return self._bazel("build", f"--jobs={JOBS}", "--spawn_strategy=linux-sandbox", "//:all")

    def output(self, name: str) -> Path:
        return self.folder / "bazel-bin" / name

    def clean(self) -> None:
        self.call(*self._bazel("clean"))  # its server stays up, and warm

    def close(self) -> None:
        self.call(*self._bazel("clean", "--expunge"))


class Hermetic(Tool):
    name = "hermetic"

    def describe(self) -> None:
        tables = []
        for step in self.steps:
            deps = [f"//{dep}" for dep in step.deps]
            inputs = " ".join([*step.sources, *(f"/hermetic/deps/{dep}/{dep}" for dep in step.deps)])
            script = step.command.format(inputs=inputs, output=f"$HERMETIC_OUT/{step.output}")
            keys = {"inputs": step.sources + step.headers, "deps": deps, "run": script}
            lines = (f"{key} = {json.dumps(value)}\n" for key, value in keys.items() if value)
            tables.append(f'[targets."//{step.output}"]\n{"".join(lines)}')
        (self.folder / "hermetic.toml").write_text("".join(tables))

    def command(self) -> list[str]:
        return [HERMETIC, "build", f"-j{JOBS}"]

    def output(self, name: str) -> Path:
        return self.folder / "hermetic-out" / name / name

    def clean(self) -> None:
        for name in (".hermetic", "hermetic-out"):
            shutil.rmtree(self.folder / name, ignore_errors=True)


class Served(Hermetic):
    name = "hermetic, with the server"
    uses_server = True

    def server_pid(self) -> int:
        return int(json.loads(self.call(HERMETIC, "server", "status", "--json"))["pid"])

    def close(self) -> None:
        self.call(HERMETIC, "server", "stop")
