"""A random project on disk, with a record of everything that its user has written."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.differential.steps import RULES, Step, random_step


class File(NamedTuple):
    content: str  # of a link, where it leads
    kind: str = "plain"  # or executable, private or link


def read(path):
    """None if no file is there."""
    if path.is_symlink():
        return File(os.readlink(path), "link")
    if not path.is_file():
        return None
    mode = path.stat().st_mode
    return File(path.read_text(), "executable" if mode & 0o100 else "plain" if mode & 0o044 else "private")


def put(path, file):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink() or file.kind == "link":
        path.unlink(missing_ok=True)
    if file.kind == "link":
        path.symlink_to(file.content)
    else:
        path.write_text(file.content)
        path.chmod({"plain": 0o644, "executable": 0o755, "private": 0o600}[file.kind])


class Project:
    def __init__(self, folder, format, random, without):
        """`without` names the kinds of steps and extras to leave out."""
        self.folder, self.root, self.random = Path(folder), Path(folder, "checkout"), random
        self.format = format(self)
        self.without = without
        self.output_dir = self.format.file == "hermetic.toml" and random.random() < 0.5
        self.mine: dict[str, File] = {}  # what the user wrote: a clean copy has this and nothing else
        self.steps: dict[str, Step] = {}  # dependencies first
        self.edited_outputs: set[str] = set()
        self._numbers = itertools.count()
        for path in (
            "src/a.txt",
            "src/b.txt",
            "src/c.txt",
            "tree/x",
            "tree/sub/y",
            "gen/README",
            "local.log",
        ):
            self.write(path, self.words())
        self.write("src/link.txt", "a.txt", "link")
        self.write("pick", "src/a.txt\n")
        self.write("rules.mk", RULES)
        self.write(".gitignore", "*.o\n*.log\n/build\n/cache\n/hermetic-out\n")
        self.write("tick", "start\n")
        self.steps["tock"] = Step("tock", "tick", "cat tick", ["tick"])
        subprocess.run(["git", "init", "-q", "--template=", self.root], check=True)
        for _ in range(random.randint(3, 5)):
            self.add_step()
        self.write_build_file()

    def words(self):
        """From a small stock, so that old contents come back."""
        return "".join(
            f"{self.random.choice(('one', 'two', 'six'))}\n" for _ in range(self.random.randint(1, 2))
        )

    def write(self, path, content, kind="plain"):
        self.mine[path] = File(content, kind)
        put(self.root / path, self.mine[path])
        if path in self.updated_in_place():  # so that make does not take it for up to date
            os.utime(self.root / path, (0, 1))

    def delete(self, path):
        self.mine.pop(path, None)
        (self.root / path).unlink(missing_ok=True)

    def expand(self, inputs):
        return [path for each in inputs for path in sorted(self.mine) if f"{path}/".startswith(f"{each}/")]

    def choose(self, options):
        return self.random.choice([option for option in options if option not in self.without])

    def new_step(self, name, extra):
        earlier = [other for other in itertools.takewhile(name.__ne__, self.steps) if other != "tock"]
        self.steps[name] = random_step(self.random, name, self.choose(self.format.kinds), extra, earlier)
        return self.steps[name]

    def add_step(self):
        step = self.new_step(f"s{next(self._numbers)}", self.choose(self.format.extras))
        if step.extra == "in-place":
            self.write(self.format.output(step), "by-hand\n")
        return step

    def write_build_file(self):
        if self.mine.get(self.format.file) != File(text := self.format.text()):
            self.write(self.format.file, text)

    def updated_in_place(self):
        return [self.format.output(step) for step in self.steps.values() if step.extra == "in-place"]

    def check_user_files(self):
        """A file that a step updates in place may have grown, and is the user's as it now stands.

        An output that the user edited may have been moved aside, where its bytes must still be.
        """
        for path, written in list(self.mine.items()):
            found = read(self.root / path)
            if found == written:
                continue
            if found and path in self.updated_in_place() and found.content.startswith(written.content):
                self.mine[path] = found
            elif path in self.edited_outputs and self._holds(written):
                del self.mine[path]
            else:
                raise AssertionError(f"the user's {path} was {written}, and is now {found}")

    def _holds(self, file):
        files = (path for path in self.root.rglob("*") if path.is_file())
        return any(path.read_bytes() == file.content.encode() for path in files)

    def clean_copy(self):
        copy = self.folder / "clean"
        shutil.rmtree(copy, ignore_errors=True)
        for path, file in self.mine.items():
            put(copy / path, file)
        for path in self.mine.keys() & {*self.updated_in_place(), *self.edited_outputs}:  # for make to redo
            os.utime(copy / path, (0, 1))
        return copy
