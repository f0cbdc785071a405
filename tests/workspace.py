"""A throwaway project, driven through the real command as a user would."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parent.parent
HERMETIC = [sys.executable, "-m", "hermetic"]


class Result:
    def __init__(self, process):
        self.code = process.returncode
        self.stdout = os.fsdecode(process.stdout)
        self.stderr = os.fsdecode(process.stderr)

    @property
    def report(self):
        return json.loads(self.stdout)

    @property
    def statuses(self):
        return {target["name"]: target["status"] for target in self.report["targets"]}

    @property
    def ran(self):
        """The names with status `ran`. A `foreach` union is among them if one of its items is."""
        return {name for name, status in self.statuses.items() if status == "ran"}

    @property
    def violations(self):
        return {(found["target"], found["kind"], found["path"]) for found in self.report["violations"]}

    def target(self, name):
        return next(target for target in self.report["targets"] if target["name"] == name)


class Workspace:
    def __init__(self, root):
        self.root = Path(root)
        self.root.mkdir(parents=True, exist_ok=True)
        unwanted = ("HERMETIC_", "GITHUB_")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
        self.env["HERMETIC_SERVER"] = "off"

    def __truediv__(self, path):
        return self.root / path

    def write(self, path, content="", executable=False):
        file = self.root / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content if isinstance(content, bytes) else os.fsencode(content))
        if executable:
            file.chmod(0o755)
        return file

    def manifest(self, text):
        return self.write("hermetic.toml", textwrap.dedent(text))

    def start(self, *args, env=None, cwd=".", **options):
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [*HERMETIC, *map(str, args)]
        return subprocess.Popen(command, cwd=self.root / cwd, env=self.env | (env or {}), **streams | options)

    def finish(self, process, code=0):
        """Wait for a started command, and check its exit status unless `code` is None."""
        stdout, stderr = process.communicate()
        result = Result(subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr))
        assert (
            "Traceback (most recent call last)" not in result.stderr or "hermetic/cli" not in result.stderr
        ), result.stderr
        assert code in (None, result.code), f"exit {result.code}, not {code}\n{result.stderr}"
        return result

    def hermetic(self, *args, code=0, **options):
        return self.finish(self.start(*args, **options), code)

    def build(self, *args, **options):
        return self.hermetic("build", "--json", *args, **options)

    def audit(self, *args, **options):
        return self.hermetic("audit", "--json", *args, **options)

    def verify(self, *args, **options):
        return self.hermetic("verify", "--json", *args, **options)

    def output(self, path):
        return (self.root / "hermetic-out" / path).read_text()
