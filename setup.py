"""Builds the three small native programs that let make and ninja run under hermetic.

It also keeps a private copy of ninja, for machines that have none. That copy is not put on PATH.
"""

import os
import shlex
import shutil
import subprocess

import ninja
from setuptools import Command, Distribution, setup
from setuptools.command.build import build

NATIVE = "hermetic/steps/native"
PROGRAMS = {
    "shim": [f"{NATIVE}/shim.c", "sandbox/observed/enter.c", "-Isandbox/observed"],
    "bin/make": [f"{NATIVE}/start.c"],
    "preload.so": [f"{NATIVE}/preload.c", "-shared", "-fPIC", "-ldl"],
}


class BuildNative(Command):
    editable_mode = False

    def initialize_options(self):
        self.build_lib = None

    def finalize_options(self):
        self.set_undefined_options("build", ("build_platlib", "build_lib"))

    def run(self):
        folder = os.path.join("." if self.editable_mode else self.build_lib, NATIVE, "built")
        shutil.rmtree(folder, ignore_errors=True)
        os.makedirs(f"{folder}/bin")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        for name, words in PROGRAMS.items():
            subprocess.run(
                [*compiler, "-O2", "-Wall", "-Wextra", "-o", f"{folder}/{name}", *words], check=True
            )
        shutil.copy(shutil.which("ninja", path=ninja.BIN_DIR) or shutil.which("ninja"), f"{folder}/ninja")


class Build(build):
    sub_commands = (*build.sub_commands, ("build_native", None))


class NativeDistribution(Distribution):
    def has_ext_modules(self):
        return True


setup(cmdclass={"build": Build, "build_native": BuildNative}, distclass=NativeDistribution)
