"""Reports made by hand, for the writers' tests."""

from hermetic.report import UNDECLARED_READ, UNUSED_INPUT, Mismatch, Report, TargetResult, Violation

HOSTILE = (
    "</script><img src=x onerror=document.title='owned'><!-- ]]> $data {0} [a](b) [red]100%,"
    "\n::error::forged\r\x1b[2J\x00\u202e\udcff\ufffe\"'&"
)


def target(name, status="ran", **fields):
    return TargetResult(name, status, **{"file": "/project/hermetic.toml", "line": 7} | fields)


def violation(name, path, kind=UNDECLARED_READ, process="cc1"):
    return Violation(name, kind, path, process, f'add "{path}" to inputs of {name}')


def report(*targets, **fields):
    defaults = {"root": "/project", "file": "/project/hermetic.toml", "mode": "audit"}
    return Report(targets=list(targets), **defaults | fields)


def hostile():
    """HOSTILE in every place that holds users' text."""
    text = HOSTILE
    return report(
        target(text, "failed", file=f"/project/{text}", log=text, error=text, reasons=(text,), seconds=1),
        target(f"skipped {text}", "skipped", error=text, deps=(text,), group=text),
        violations=[violation(text, text, process=text)],
        findings=[violation(text, text, UNUSED_INPUT)],
        baselined=[violation(text, f"old {text}")],
        stale=[violation(f"gone {text}", text)],
        mismatches=[Mismatch(*[text] * 6)],
        warnings=[text],
        error=text,
    )


def large(shape, count=5000):
    """A build of two jobs in which every hundredth target has a violation."""
    names = [f"//obj[src/unit{number}.c]" for number in range(count - 1)]
    chain = shape == "chain"
    targets = [
        target(
            name,
            "ran" if number % 7 else "deep-hit",
            deps=(names[number - 1],) if chain and number else (),
            started=(number if chain else number // 2) * 0.02,
            seconds=0.02 if number % 7 else 0,
        )
        for number, name in enumerate(names)
    ]
    last = target(
        "//app", deps=tuple(names[-1:] if chain else names), started=targets[-1].started + 0.02, seconds=3
    )
    return report(
        *targets, last, violations=[violation(name, f"gen/{name[10:-3]}.h") for name in names[::100]]
    )
