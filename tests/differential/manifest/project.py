"""A random project on disk, with a record of everything that its user has written."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.differential.manifest.formats import Manifest
from tests.differential.manifest.steps import RULES, Step, random_step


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
    def __init__(self, folder, random, without):
        """`without` names the kinds of steps and extras to leave out."""
        self.folder, self.root, self.random = Path(folder), Path(folder, "checkout"), random
        self.format = Manifest(self)
        self.without = without
        self.output_dir = random.random() < 0.5
        self.mine: dict[str, File] = {}  # what the user wrote: a clean copy has this and nothing else
        self.steps: dict[str, Step] = {}  # dependencies first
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

    def delete(self, path):
        self.mine.pop(path, None)
        (self.root / path).unlink(missing_ok=True)

    def choose(self, options):
        return self.random.choice([option for option in options if option not in self.without])

    def new_step(self, name, extra):
        earlier = [other for other in itertools.takewhile(name.__ne__, self.steps) if other != "tock"]
        self.steps[name] = random_step(self.random, name, self.choose(self.format.kinds), extra, earlier)
        return self.steps[name]

    def add_step(self):
        return self.new_step(f"s{next(self._numbers)}", self.choose(self.format.extras))

    def write_build_file(self):
        if self.mine.get(self.format.file) != File(text := self.format.text()):
            self.write(self.format.file, text)

    def check_user_files(self):
        for path, written in self.mine.items():
            found = read(self.root / path)
            assert found == written, f"the user's {path} was {written}, and is now {found}"

    def clean_copy(self):
        copy = self.folder / "clean"
        shutil.rmtree(copy, ignore_errors=True)
        for path, file in self.mine.items():
            put(copy / path, file)
        return copy
