"""Random build steps, as shell commands that run in the project's root and print their output."""

from dataclasses import dataclass, field

SOURCES = ("src/a.txt", "src/b.txt", "src/c.txt", "src/link.txt")  # these always exist
RULES = """\
%.o: src/%.txt
\ttr a-z A-Z < $< > $@
cache/%.o: src/%.txt
\tmkdir -p cache; tr a-z A-Z < $< > $@
"""


@dataclass
class Step:
    name: str
    kind: str
    command: str
    inputs: list[str]  # a folder stands for all that is below it
    deps: list[str] = field(default_factory=list)
    extra: str = ""  # what it does besides: one of its format's `extras`


def random_step(random, name, kind, extra, earlier):
    one, other = random.sample(SOURCES, 2)
    objects = [f"{source[4:-4]}.o" for source in (one, other)]
    cached = " ".join(f"cache/{file}" for file in objects)
    command, inputs = {
        "cat": (f"cat {one} {other}", [one, other]),
        "count": (f"wc -l < {one}", [one]),  # most edits leave its output as it was
        "glob": ("cat src/*.txt", ["src"]),
        "list": ("find tree | sort; find tree -type f -perm -100 | sort", ["tree"]),
        "optional": (f"cat {one}; if [ -e src/d.txt ]; then cat src/d.txt; fi", ["src"]),
        "ignored": (f"cat local.log {one}", ["local.log", one]),
        "check": (f"if grep -q broken {one}; then exit 1; fi; cat {one}", [one]),
        "undeclared": (f"cat {one}; cat {other} 2> /dev/null || true", [one]),
        "copy": (f"cp -r tree {name}.copy; find {name}.copy | sort", ["tree"]),
        "clean": (f"rm -f {objects[0]}; cat {one}", [one]),
        "make": (f"make -s -f rules.mk {objects[0]}; cat {objects[0]}", ["rules.mk", "src", "*.o"]),
        "tool-cache": (f"make -s -f rules.mk {cached}; cat {cached}", ["rules.mk", "src"]),
    }[kind]
    if "src/link.txt" in inputs:  # wherever it may come to lead
        inputs += [source for source in SOURCES if source not in inputs]
    deps = random.sample(earlier, random.randint(0, min(len(earlier), 2)))
    return Step(name, kind, f"echo {random.randrange(3)}; {command}", inputs, deps, extra)
