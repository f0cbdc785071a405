"""A random project that lies on disk twice: the subject, where hermetic builds, and its plain twin."""

import itertools
import subprocess

from tests.differential.twin.steps import EDITION, KINDS, LINK, LISTED, PICK, UNWATCHED, Added, Step

SOURCES = ("src/a", "src/b", "src/c", "src/d")
OPTIONAL = ("src/optional", "extra/optional")  # these come and go, the second with its folder
WORDS = ("one", "two", "six")  # few, so that old contents come back
VALUES = {EDITION: ("home", "pro"), "CFLAGS": ("-O0", "-O2", "-Os"), UNWATCHED: ("mint", "lime")}
# The traits by which a step reads what it does not declare.
UNDECLARED = {"undeclared", "probe", "listing", "through-link", "peek", "order-only-peek"}


class Project:
    def __init__(self, folder, tool, random, without):
        self.folder, self.tool, self.random, self.without = folder, tool, random, without
        self.subject, self.twin = self.roots = folder / "subject/project", folder / "twin/project"
        self.variables = {name: values[0] for name, values in VALUES.items()}
        self.steps: list[Step] = []
        self._numbers = itertools.count()
        for root in self.roots:
            for name in ("out", "src", "../installed"):
                (root / name).mkdir(parents=True)
            (root / LINK).symlink_to("a")
        subprocess.run(["git", "init", "-q", "--template=", self.subject], check=True)
        for path in SOURCES:
            self.write(path, random.choice(WORDS))
        self.write(PICK, SOURCES[0])
        self.write(f"{LISTED}/first", "")
        for _ in range(random.randint(5, 8)):
            self.add_step()
        self.write_build_files()

    def step(self, name):
        return next(step for step in self.steps if step.name == name)

    def word(self, path):
        return (self.twin / path).read_text().strip()

    def write(self, path, word):
        """Write in place, unless a step has given a source a second name."""
        for root in self.roots:
            file = root / path
            file.parent.mkdir(exist_ok=True)
            if path in SOURCES and file.exists() and file.stat().st_nlink > 1:
                file.unlink()
            file.write_text(f"{word}\n")

    def delete(self, path):
        for root in self.roots:
            (root / path).unlink(missing_ok=True)

    def write_build_files(self):
        for path, text in self.tool.files(self.steps, self.variables).items():
            if not (self.twin / path).exists() or self.word(path) != text.strip():
                self.write(path, text.strip())

    def add_step(self):
        """Nothing rests on a new step, so it may peek at any other without closing a cycle."""
        kinds = [kind for kind in (*KINDS, *["ordinary"] * 4, "fails") if kind not in self.without]
        step = Step(f"s{next(self._numbers)}", self.random.choice(kinds))
        place = self.random.randint(len(self.steps) // 2, len(self.steps))
        step.multi_line = self._has("multi-line", 0.5)
        step.variables += [EDITION] * self._has(EDITION, 0.3)
        if step.added is not Added.FOR_ITS_COMMAND:
            self._declare(step, self.steps[:place])
            self._read_undeclared(step)
        if self.tool.name == "make" and step.kind != "phony" and not step.depfile:
            step.in_sub_make = self._has("sub-make", 0.15)
        if step.kind in ("counts", "patches"):
            self.write(f"state/{step.name}", "1")
        self.steps.insert(place, step)
        return step

    def _has(self, trait, chance):
        return self.random.random() < chance and trait not in self.without

    def _some(self, options, most):
        return self.random.sample(options, self.random.randint(0, min(most, len(options))))

    def _declare(self, step, earlier):
        step.declared = [self.random.choice(SOURCES)]
        step.deps = self._some(earlier, 2)
        if self._has("order-only", 0.3):
            step.order_only = self._some([other for other in earlier if other not in step.deps], 2)
        if step.kind != "phony" and self._has("depfile", 0.2):
            step.depfile = True
            step.declared.append(PICK)
        step.variables += [name for name in ("CFLAGS", UNWATCHED) if self._has(name, 0.25)]

    def _read_undeclared(self, step):
        unread = [path for path in SOURCES if path not in step.declared]
        step.undeclared += [self.random.choice(unread)] * self._has("undeclared", 0.5)
        step.undeclared += [self.random.choice(OPTIONAL)] * self._has("probe", 0.2)
        step.undeclared += [LISTED] * self._has("listing", 0.15)
        step.undeclared += [LINK] * self._has("through-link", 0.15)
        others = [other for other in self.steps if other.readable and other not in step.deps]
        if self._has("order-only-peek", 0.5):
            step.peeks = [other for other in others if other in step.order_only]
        if others and not step.peeks and self._has("peek", 0.25):
            step.peeks = [self.random.choice(others)]

    def downstream(self, names, order_only):
        """These steps, and all that depend on them."""
        names = set(names)
        for step in self.steps:
            if any(other.name in names for other in step.deps + step.order_only * order_only):
                names.add(step.name)
        return names

    def upstream(self, goal):
        """The goal and all that it needs, in the order of the build file."""
        return [step for step in self.steps if goal.name in self.downstream([step.name], order_only=True)]
