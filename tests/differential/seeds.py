"""Runs one random project after another, and reports those that fail.

DIFFERENTIAL_EDITS    how many edits each test makes; a new project starts after every 40
DIFFERENTIAL_SEED     the first project's seed; each further one takes the next
DIFFERENTIAL_WITHOUT  kinds of steps, traits and edits to leave out, with commas between them
"""

import os

import pytest

SEED = int(os.environ.get("DIFFERENTIAL_SEED", "0"))
WITHOUT = set(os.environ.get("DIFFERENTIAL_WITHOUT", "").replace(",", " ").split())
EDITS_IN_A_PROJECT = 40


def edits_wanted(default):
    return int(os.environ.get("DIFFERENTIAL_EDITS", default))


def try_seeds(title, total, exercise):
    """`exercise(seed, edits)` returns how many edits it made, and an account of its failure or None."""
    made, seed, failures = 0, SEED, []
    while made < total and len(failures) < 10:
        count, failure = exercise(seed, min(total - made, EDITS_IN_A_PROJECT))
        made, seed, failures = made + count, seed + 1, [*failures, *filter(None, [failure])]
    print(f"{title}: {made} edits, seeds {SEED} to {seed - 1}, {len(failures)} failures")
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)
