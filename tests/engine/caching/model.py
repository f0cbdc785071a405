"""A random project: its files, host folder and targets, and the recipes that look at them."""

from dataclasses import dataclass, field

from tests.engine.caching.projects import define, link, program, remove

# Few names, so that edits and recipes keep meeting. `d` and `d/e` are now a file, now a folder.
FOLDERS = ("d", "d/e")
PATHS = ("a.txt", "b.txt", "c", "d/a.txt", "d/e/b.txt", *FOLDERS)
TEXTS = ("", "x\n", "y\n", "xy\n")
LINKS = ("a.txt", "b.txt", "../a.txt", "d", "e", "gone", "/workspace/c")
PATTERNS = (*PATHS, "*.txt", "**/*.txt", "d/*", "?", "!a.txt", "!d/e")
HOST_FILES = ("first/tool", "second/tool", "sdk/data", "outside/data")
TARGETS = 4

# What a recipe can do. Each prints all that it learns.
LOOKS = (
    "cat {path} || echo unread",
    "cat {path} || echo unread",
    "[ -e {path} ] && echo there || echo missing",
    "[ -x {path} ] && echo executable || echo plain",
    "readlink {path} || echo no link",
    "stat -c '%F %s' {path} || echo nothing",
    "ls -A {folder} || echo unlisted",
    "ls -lA --time-style=+ {folder} || echo unlisted",  # what a recipe writes has the real time
    "cat {folder}/*.txt || echo none",
    "find . -name hermetic.toml -o -printf '%p %y\\n'",
    'cp -RP {path} "$HERMETIC_OUT/copy" || echo uncopied',
    "hermetic config-get key unset",
    'echo "${{MODE-unset}}"',
    "if file=$(hermetic source {path}); then cat $file || echo unread; fi",
    "hermetic glob '{folder}/*.txt'",
    "if grep -qs x {path}; then cat c || echo unread; fi",
    "(echo more >>{path} && cat {path}) || echo unwritten",
    "rm -rf {path} && echo removed || echo kept",
    "mkdir {path} && echo made || echo unmade",
    "perl -e 'print mkdir(q({path})) ? qq(made\\n) : qq(unmade\\n)'",
    "tool || echo no tool",
    "cat {host}/sdk/data || echo no data",
    "cat {host}/outside/data || echo hidden",
    "if grep -qs xy {path}; then exit 1; fi",
    "hermetic log says {path}",
)
NEEDS = (
    "tar -cf - -C $(hermetic need {other}) . | cksum",
    "tar -cf - -C $(hermetic need {other}) . | cksum",
    "if grep -qs x {path}; then hermetic need --id {other}; fi",
)


@dataclass
class Target:
    steps: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    deps: list[str] = field(default_factory=list)
    script: bool = False
    foreach: bool = False
    cache: bool = True
    pass_env: bool = False


def name_of(number):
    return f"//t{number}"


class Project:
    """A target only ever leads to one with a lower number, so there is no cycle."""

    def __init__(self, ws, host, dice):
        self.ws, self.host = ws, host
        self.top = {"host": {"paths": [f"{host}/sdk"], "bin": [f"{host}/first", f"{host}/second"]}}
        self.targets = [self.new_target(number, dice) for number in range(TARGETS)]
        for path in PATHS[:5]:
            if dice.random() < 0.8:
                self.write(path, dice.choice(TEXTS))
        for path in HOST_FILES[1:]:
            program(host / path, "echo 0")
        self.save()

    def new_step(self, number, dice):
        step = dice.choice(NEEDS if number and dice.random() < 0.2 else LOOKS)
        other = name_of(dice.randrange(number or 1))
        folder = dice.choice((".", *FOLDERS))
        return step.format(path=dice.choice(PATHS), folder=folder, other=other, host=self.host)

    def new_target(self, number, dice):
        return Target(
            steps=[self.new_step(number, dice) for _ in range(dice.randint(1, 4))],
            inputs=dice.sample(PATTERNS, dice.randint(0, 5)),
            deps=[name_of(other) for other in range(number) if dice.random() < 0.2],
            script=dice.random() < 0.3,
            foreach=dice.random() < 0.15,
            cache=dice.random() < 0.95,
            pass_env=dice.random() < 0.5,
        )

    def save(self):
        define(self.ws, self.top, **{f"t{n}": self._table(n, each) for n, each in enumerate(self.targets)})

    def _table(self, number, target):
        steps = ['cat "$HERMETIC_ITEM" || echo unread'] * target.foreach + target.steps
        text = "\n".join(['exec >"$HERMETIC_OUT/out$HERMETIC_ITEM"', *steps])
        table = {"inputs": target.inputs, "deps": target.deps, "cache": target.cache}
        table |= {"pass-env": ["MODE"] * target.pass_env} | ({"foreach": "*.txt"} if target.foreach else {})
        if not target.script:
            return table | {"run": text}
        self.ws.write(f"recipes/t{number}", f"#!/bin/sh -e\n{text}\n", executable=True)
        return table | {"recipe": f"recipes/t{number}"}

    def make_way(self, path):
        """Give `path` real folders above it, so that no edit goes through a link."""
        for parent in reversed((self.ws / path).parents[: path.count("/")]):
            if parent.is_symlink() or not parent.is_dir():
                remove(parent)
                parent.mkdir()
        return self.ws / path

    def existing(self):
        return [path for path in PATHS if self._is_there(self.ws / path)]

    def _is_there(self, path):
        linked = any(self.ws.root in parent.parents and parent.is_symlink() for parent in path.parents)
        return not linked and (path.is_symlink() or path.exists())

    def write(self, path, text):
        file = self.make_way(path)
        if file.is_symlink() or file.is_dir():
            remove(file)
        file.write_text(text)

    def relink(self, path, destination):
        remove(self.make_way(path))
        link(self.ws / path, destination)
