"""A small project that puts every kind of object in the store."""

from tests.engine.caching.projects import define, files, raw, target

ITEMS = ("a", "b", "c", "d")


def write_sample(ws, word="one"):
    """Returns what //t must then print."""
    files(ws, {f"src/{item}": f"{item} {word}\n" for item in ITEMS})
    item = 'mkdir "$HERMETIC_OUT/src"; tr a-z A-Z <$HERMETIC_ITEM >"$HERMETIC_OUT/$HERMETIC_ITEM"'
    join = "echo a log line >&2; cat $(hermetic need //items)/src/* $(hermetic source src/a)"
    define(ws, items=raw(item, foreach="src/*"), t=target(join))
    return "".join(f"{item} {word}\n" for item in ITEMS).upper() + f"a {word}\n"
