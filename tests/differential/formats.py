"""The same steps as a manifest, a ninja file or a makefile, each with its plain way to build."""

import json
import os
import shutil
import subprocess
from pathlib import Path

_ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/bin:/bin", "LANG": "C.UTF-8"}


def _run(command, folder, **env):
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    return subprocess.run(command, cwd=folder, env=_ENVIRONMENT | env, umask=0o022, **streams).returncode == 0


class Format:
    kinds = ("cat", "cat", "count", "glob", "optional", "ignored", "check", "undeclared")
    extras = ("", "", "executable", "link")
    flags = ()
    replaces_edits = True  # in its `folder`

    def __init__(self, project):
        self.project = project

    def script(self, step):
        deps = "".join(f"; cat {self.reference(self.project.steps[dep])}" for dep in step.deps)
        out = self.destination(step)
        besides = {
            "executable": f"; chmod +x {out}",
            "private": f"; chmod 600 {out}",
            "link": f"; ln -sf {step.name} {out}.link",
            "side-file": f"; rev {out} > {out}.side",
            "side-file-in-tree": f"; rev {out} > gen/{step.name}.side",
        }
        if step.extra == "in-place":  # as msgmerge -U: it adds what is new, and keeps the rest
            return f"touch {out}; ({step.command}{deps}) > /dev/null; " + "; ".join(
                f'for line in $(cat {source}); do grep -qx "$line" {out} || echo "$line" >> {out}; done'
                for source in self.project.expand(step.inputs)[:1]
            )
        return f"({step.command}{deps}) > {out}{besides.get(step.extra, '')}"

    def owns(self, path):
        """Whether the build may replace whatever it finds at `path`."""
        return self.replaces_edits and path.startswith(f"{self.folder}/")

    def outputs(self, step):
        """Where the user finds them, relative to the root."""
        main = self.output(step)
        more = {
            "link": f"{main}.link",
            "side-file": f"{main}.side",
            "side-file-in-tree": f"gen/{step.name}.side",
        }
        return [main, *([more[step.extra]] if step.extra in more else [])]


class Manifest(Format):
    file, folder = "hermetic.toml", "hermetic-out"
    kinds = (*Format.kinds, "list", "copy", "clean", "make", "make", "tool-cache", "tool-cache")
    extras = (*Format.extras, "outputs", "outputs")
    PROFILE = f"""\
[[profiles]]
name = "release"
target-os = "linux"
target-arch = "{os.uname().machine}"
debug = false
format = "bin"
output-dir = "release"
"""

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
        return "mkdir -p made; " * (step.extra == "outputs") + super().script(step)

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


class InPlace(Format):
    """A format whose steps write in the checkout."""

    folder = "build"
    kinds = (*Format.kinds, "include", "include")
    extras = (*Format.extras, "private", "side-file", "side-file", "side-file-in-tree", "in-tree", "in-place")

    def output(self, step):
        return f"{'gen' if step.extra in ('in-tree', 'in-place') else 'build'}/{step.name}"

    destination = reference = output

    def script(self, step):
        return (
            super()
            .script(step)
            .replace("OUTPUT", self.target(step))
            .replace("UP", self.up)
            .replace("$", "$$")
        )

    def prerequisites(self, step):
        deps = (self.output(self.project.steps[dep]) for dep in step.deps)
        return [*self.project.expand(step.inputs), *deps]


class Ninja(InPlace):
    file, up = "build/build.ninja", "../"
    flags = ("-f", file)

    def target(self, step):
        return os.path.relpath(self.output(step), "build")

    def text(self):
        lines = ["rule run", "  command = set -e; cd ..; $script"]
        for step in self.project.steps.values():
            inputs = " ".join(os.path.relpath(path, "build") for path in self.prerequisites(step))
            lines += [
                f"build {self.target(step)}: run {inputs}",
                f"  script = {self.script(step)}",
            ]
            lines += [f"  depfile = {step.name}.d"] * (step.kind == "include")
        return "\n".join(lines) + "\n"

    def build_plainly(self, root, outputs):
        return _run(["ninja", "-C", "build", "-j1", "-k0"], root)


class Make(InPlace):
    file, up = "Makefile", ""
    replaces_edits = False  # make has no build folder, so any file may be the user's
    flags = ("-f", file)

    def target(self, step):
        return self.output(step)

    def text(self):
        steps = self.project.steps.values()
        lines = [f"all: {' '.join(map(self.output, steps))}"]
        for step in steps:
            lines += [f"{self.output(step)}: {' '.join(self.prerequisites(step))}"]
            lines += [f"\t@set -e; mkdir -p build; {self.script(step)}"]
            lines += [f"-include build/{step.name}.d"] * (step.kind == "include")
        return "\n".join(lines) + "\n"

    def build_plainly(self, root, outputs):
        return _run(["make", "-k"], root)


FORMATS = {"manifest": Manifest, "ninja": Ninja, "make": Make}
