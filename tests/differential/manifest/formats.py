"""The steps as a manifest, and the plain commands that it stands for."""

import json
import os
import shutil
import subprocess
from pathlib import Path

_ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/bin:/bin", "LANG": "C.UTF-8"}


def _run(command, folder, **env):
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    return subprocess.run(command, cwd=folder, env=_ENVIRONMENT | env, umask=0o022, **streams).returncode == 0


class Manifest:
    file, folder = "hermetic.toml", "hermetic-out"
    kinds = ("cat", "cat", "count", "glob", "optional", "ignored", "check", "undeclared")
    kinds += ("list", "copy", "clean", "make", "make", "tool-cache", "tool-cache")
    extras = ("", "", "executable", "link", "outputs", "outputs")
    PROFILE = f"""\
[[profiles]]
name = "release"
target-os = "linux"
target-arch = "{os.uname().machine}"
debug = false
format = "bin"
output-dir = "release"
"""

    def __init__(self, project):
        self.project = project

    def owns(self, path):
        """Whether the build may replace whatever it finds at `path`."""
        return path.startswith(f"{self.folder}/")

    def outputs(self, step):
        """Where the user finds them, relative to the root."""
        return [self.output(step), *[f"{self.output(step)}.link"] * (step.extra == "link")]

    def target(self, step):
        return f"//{step.name}"

    def _in_tree(self, step):
        return f"made/{step.name}" if step.extra == "outputs" else step.name

    def output(self, step):
        return f"{self.folder}/{step.name}/{self._in_tree(step)}"

    def destination(self, step):
        return self._in_tree(step) if step.extra == "outputs" else f"$HERMETIC_OUT/{step.name}"

    def reference(self, step):
        return f"$(hermetic need //{step.name})/{self._in_tree(step)}"

    def script(self, step):
        deps = "".join(f"; cat {self.reference(self.project.steps[dep])}" for dep in step.deps)
        out = self.destination(step)
        before = "mkdir -p made; " * (step.extra == "outputs")
        besides = {"executable": f"; chmod +x {out}", "link": f"; ln -sf {step.name} {out}.link"}
        return f"{before}({step.command}{deps}) > {out}{besides.get(step.extra, '')}"

    def text(self):
        lines = [self.PROFILE] if self.project.output_dir else []
        for step in self.project.steps.values():
            keys = {
                "run": self.script(step),
                "inputs": step.inputs,
                "deps": [f"//{dep}" for dep in step.deps],
            }
            keys |= {"outputs": [self._in_tree(step)]} if step.extra == "outputs" else {}
            keys |= {"tool-caches": ["cache"]} if step.kind == "tool-cache" else {}
            lines += [f"[targets.{step.name}]", *(f"{key} = {json.dumps(keys[key])}" for key in keys)]
        return "\n".join(lines) + "\n"

    def build_plainly(self, root, outputs):
        """Run each recipe in a shell, in `root`. Its outputs go below `outputs`."""
        shutil.rmtree(outputs, ignore_errors=True)
        need, failed = f'hermetic() {{ echo "{outputs}/${{2#//}}"; }}; ', set()
        for step in self.project.steps.values():
            out = Path(outputs, step.name)
            out.mkdir(parents=True)
            keep = f"; cp --parents {self._in_tree(step)} {out}" * (step.extra == "outputs")
            command = ["sh", "-ec", need + self.script(step) + keep]
            if failed & {*step.deps} or not _run(command, root, HERMETIC_OUT=str(out)):
                failed.add(step.name)
        return not failed
