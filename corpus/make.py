"""Builds with makefiles: written by hand, by a configure script, by automake and by CMake."""

import os

from corpus.driver import Driver, Edit, Words, cmake_step


class ByHand(Driver):
    plain = "make"
    title = "by hand"

    def variables(self) -> Words:
        """The same for every goal: a changed command would rightly run again under the stand-in alone."""
        destdir = str(self.space.destdir)
        return f"DESTDIR={destdir}", *(word.replace("{destdir}", destdir) for word in self.project.options)

    def _words(self, *goals: str) -> Words:
        return "-C", self.build_folder, *self.variables(), *goals

    def audit_words(self, *added: str) -> Words:
        return f"-j{self.project.jobs}", *self._words(*self.project.goals or ["all"], *added)

    def build(self, *added: str) -> Words:
        return self.tool, *self.audit_words(*added)

    def test(self) -> Words:
        words = self.project.test or ("check",)
        return words if words[0].startswith("./") else (self.tool, *self._words(*words))

    def install(self) -> Words:
        return self.tool, *self._words(*self.project.install)

    def clean(self) -> Words:
        return self.tool, *self._words("clean")

    def add_step(self, name: str, script: str) -> Edit:
        return Edit(os.path.join(self.project.folder, self.project.makefile), f"{name}:\n\t{script} > {name}")

    def build_only(self, target: str) -> Words:
        folder, name = os.path.split(os.path.join(self.build_folder, target))
        if any((self.space.checkout / folder).glob("[Mm]akefile")):  # a sub-make's rule
            return self.tool, "-C", folder, *self.variables(), name
        return self.tool, *self._words(target)


class Configure(ByHand):
    title = "configure"

    def prepare(self) -> list[Words]:
        return [("./configure", "CFLAGS=-O0", "CXXFLAGS=-O0", *self.project.options)]

    def variables(self) -> Words:
        return ()

    def install(self) -> Words:
        return *super().install(), f"DESTDIR={self.space.destdir}"


class Automake(Configure):
    title = "automake"

    def add_step(self, name: str, script: str) -> Edit:
        file, text = super().add_step(name, script)
        return Edit(f"{file}.in", text)  # so that make remakes its makefile


class CMake(Configure):
    title = "CMake"
    build_folder = "_build"

    def prepare(self) -> list[Words]:
        return []

    def configure(self) -> Words:
        program = f"-DCMAKE_MAKE_PROGRAM={self.tool}"
        return "cmake", "-G", "Unix Makefiles", "-B", self.build_folder, program, *self.project.options

    def audit_words(self, *added: str) -> Words:
        return super().audit_words()  # an added step is part of `all`

    def add_step(self, name: str, script: str) -> Edit:
        return cmake_step(name, script)

    def build_only(self, target: str) -> Words:
        folder, is_object, _ = target.partition(".dir/")
        rules = ("-f", f"{folder}.dir/build.make") if is_object else ()
        return self.tool, *rules, *self._words(target)
