"""Builds with a build.ninja from CMake or Meson."""

from corpus.driver import Driver, Edit, Words, cmake_step


class _Generated(Driver):
    plain = "ninja"
    build_folder = "_build"

    def audit_words(self, *added: str) -> Words:
        return "-C", self.build_folder  # an added step is part of the default build

    def build_only(self, target: str) -> Words:
        return self.tool, "-C", self.build_folder, target

    def install(self) -> Words:
        return "env", f"DESTDIR={self.space.destdir}", *self.build_only("install")

    def clean(self) -> Words:
        return self.build_only("clean")


class CMake(_Generated):
    title = "CMake"

    def configure(self) -> Words:
        options = f"-DCMAKE_MAKE_PROGRAM={self.tool}", "-DCMAKE_BUILD_TYPE=Debug", *self.project.options
        return "cmake", "-G", "Ninja", "-B", self.build_folder, *options

    def build(self, *added: str) -> Words:
        return "cmake", "--build", self.build_folder, f"-j{self.project.jobs}"

    def test(self) -> Words:
        return self.project.test or self.build_only("test")

    def add_step(self, name: str, script: str) -> Edit:
        return cmake_step(name, script)


class Meson(_Generated):
    title = "Meson"

    def _env(self) -> Words:
        return "env", f"NINJA={self.tool}"

    def _meson(self, *words: str) -> Words:
        return *self._env(), "meson", *words

    def configure(self) -> Words:
        options = "--buildtype=debug", "--wrap-mode=nodownload", "-Dwerror=false", *self.project.options
        # Unless the compilers are named, Meson puts ccache before them wherever it is installed.
        return "env", "CC=cc", "CXX=c++", *self._meson("setup", self.build_folder, *options)

    def build(self, *added: str) -> Words:
        return self._meson("compile", "-C", self.build_folder, f"-j{self.project.jobs}")

    def build_only(self, target: str) -> Words:
        # Ninja's steps call Meson, which would look for a ninja of its own.
        return *self._env(), *super().build_only(target)

    def test(self) -> Words:
        return self._meson("test", "-C", self.build_folder, "--timeout-multiplier=0", *self.project.test)

    def add_step(self, name: str, script: str) -> Edit:
        command = f"['sh', '-c', '{script} > {name}']"
        return Edit(
            "meson.build",
            f"custom_target('{name}', output: '{name}', command: {command}, build_by_default: true)",
        )
