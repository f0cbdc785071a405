"""The same steps as a makefile or a ninja file, and each tool's command line.

Steps come in an order that suits their edges. With one job, make runs them in that order, and so does
ninja before 1.12.
"""

import subprocess

import pytest

from tests.differential.twin.steps import EDITION, recipe


def _shell_lines(step):
    lines = [line.replace("$", "$$").replace(f"@{EDITION}@", f"${{{EDITION}}}") for line in recipe(step)]
    return lines if step.multi_line else ["; ".join(lines)]


def _targets(edges, steps):
    """A step that `steps` leaves out is just a file, unless it is phony."""
    return [step.target for step in edges if step in steps or step.kind != "phony"]


def _always(step, forced):
    return ["always"] * (step.kind == "forced" or step.name in forced)


class Make:
    name = "make"
    keep_going = ("-k",)
    clean = ("clean",)

    def assignments(self, variables):
        return [f"{EDITION}={variables[EDITION]}"]

    def files(self, steps, variables, forced=()):
        top = [f"all: {' '.join(step.target for step in steps)}", ".PHONY: all always clean"]
        top += ["clean:", "\trm -rf out/*"]
        sub = [".PHONY: always"]
        for step in steps:
            deps, order_only = _targets(step.deps, steps), _targets(step.order_only, steps)
            if step.in_sub_make:
                top += self._head(step.target, [*deps, "always"], order_only)
                top += [f"\t@$(MAKE) -C sub ../{step.target}"]
                inputs = [f"../{path}" for path in (*step.declared, *_targets(step.deps, ()))]
                # The twin's help forces one run, and not one for each later make that needs the target.
                once = [f"$(if $(filter ../{step.target},$(MAKECMDGOALS)),always)"] * (step.name in forced)
                sub += self._head(f"../{step.target}", [*inputs, *_always(step, ()), *once], [])
                sub += [f"\t@set -e; cd ..; {line}" for line in _shell_lines(step)]
            else:
                top += self._head(step.target, [*step.declared, *deps, *_always(step, forced)], order_only)
                top += [f"\t@set -e; {line}" for line in _shell_lines(step)]
                top += [f".PHONY: {step.target}"] * (step.kind == "phony")
                top += [f"-include {step.target}.d"] * step.depfile
        return {"Makefile": "\n".join(top) + "\n", "sub/Makefile": "\n".join(sub) + "\n"}

    def _head(self, target, inputs, order_only):
        return [" ".join([f"{target}:", *inputs, *["|"] * bool(order_only), *order_only])]


class Ninja:
    name = "ninja"
    keep_going = ("-k", "0")
    clean = ("-t", "clean")

    def assignments(self, variables):
        return []

    def files(self, steps, variables, forced=()):
        lines = [f"{EDITION} = {variables[EDITION]}", "rule run", "  command = set -e; $script"]
        lines += ["  description = make $out", "build always: phony"]
        for step in steps:
            inputs = [*step.declared, *_targets(step.deps, steps), "|", *_always(step, forced)]
            inputs += ["||", *_targets(step.order_only, steps)]
            lines += [f"build {step.target}: run {' '.join(inputs)}"]
            lines += [f"  script = {'; '.join(_shell_lines(step))}"]
            lines += ["  restat = 1"] * (step.kind == "keeps-its-time")
            lines += [f"  depfile = {step.target}.d"] * step.depfile
            lines += ["  deps = gcc"] * (step.depfile and int(step.name[1:]) % 2)
        return {"build.ninja": "\n".join(lines) + "\n"}


def _ninja_reorders():
    version = subprocess.check_output(["ninja", "--version"], text=True)
    return [int(part) for part in version.split(".")[:2]] >= [1, 12]


_REORDERS = pytest.mark.skipif(_ninja_reorders(), reason="this ninja runs the longest chain of steps first")
TOOLS = [pytest.param(Make(), id="make"), pytest.param(Ninja(), id="ninja", marks=_REORDERS)]
