"""A real CMake project, built by ninja and by hermetic-ninja in its place."""

import shutil
import subprocess
from pathlib import Path

from benchmarks.tools import HERMETIC, JOBS, Tool


class CMake(Tool):
    name = "ninja"
    program = "ninja"

    def describe(self) -> None:
        program = f"-DCMAKE_MAKE_PROGRAM={shutil.which(self.program)}"
        self.call("cmake", "-G", "Ninja", "-B", "build", program, "-DCMAKE_BUILD_TYPE=Debug")

    def command(self) -> list[str]:
        return [self.program, "-C", "build", f"-j{JOBS}"]

    def output(self, name: str) -> Path:
        return self.folder / "build" / name

    def count_steps(self) -> int:
        listed = subprocess.check_output(["ninja", "-C", self.folder / "build", "-t", "commands"])
        return len(listed.splitlines())

    def clean(self) -> None:
        for name in ("build", ".hermetic"):
            shutil.rmtree(self.folder / name, ignore_errors=True)
        self.describe()


class CMakeHermetic(CMake):
    name = "hermetic-ninja"
    program = f"{HERMETIC}-ninja"
