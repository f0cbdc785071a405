"""The index: every result of one name that its record has no room for, each with a fingerprint.

Results that asked the same questions differ only in the answers. So a lookup reads one trace for each set of
questions, asks them again, and picks the rows with today's answers. That only narrows the search: a trace
that it picks is checked like any other.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from hermetic.probe import digest_of
from hermetic.store import codec
from hermetic.store.step_traces import StepTrace
from hermetic.store.traces import EDGES, Shallow
from paths import FILE
from sandbox.rules.shown import STAT

_HEADER = "hermetic-results 1"
_VERIFIED = "verified"
# A lookup must not cost more than a run, so it gives up once it has read this many traces and facts.
_FEW_TRACES, _MOST_FACTS = 16, 100_000

_Trace = TypeVar("_Trace", Shallow, StepTrace)


class Answers(NamedTuple):
    """Hashes. An empty one is not known, and so fits any other."""

    inputs: str = ""
    deps: str = ""

    def fit(self, others: "Answers") -> bool:
        return all(one == other or not (one and other) for one, other in zip(self, others, strict=True))


class Row(NamedTuple):
    trace: str
    is_verified: bool = False
    recipe: str = ""
    questions: str = ""
    answers: Answers = Answers()

    def fields(self) -> codec.Row:
        return (self.trace, _VERIFIED * self.is_verified, self.recipe, self.questions, *self.answers)

    @staticmethod
    def read(fields: codec.Row) -> "Row":
        """Raises ValueError."""
        trace, mark, recipe, questions, inputs, deps = fields
        if not codec.is_id(trace):
            raise ValueError(trace)
        return Row(trace, mark == _VERIFIED, recipe, questions, Answers(inputs, deps))


def _hash(values: Iterable[object]) -> str:
    return digest_of(ascii(sorted(map(ascii, values))).encode())[:16]


def recipe_of(parts: Mapping[str, str]) -> str:
    return _hash(parts.items())


def answers_of(trace: Shallow) -> Answers:
    """Less the sizes of files, on which a download does not rest."""
    facts = (
        (*fact[:3], fact.value.rpartition(":")[0])
        if fact.aspect == STAT and fact.value.startswith(f"{FILE}:")
        else tuple(fact)
        for fact in trace.facts
    )
    requests = (request[:3] for request in trace.requests if request.kind not in EDGES)
    return Answers(_hash([*facts, *requests]), _hash(edge[:3] for edge in trace.edges))


def _contents(trace: StepTrace) -> dict[str, str]:
    """The facts that end in a file's hash. Others may have a name that is new in each run."""
    return {key: value for key, value in trace.facts.items() if codec.is_id(value.partition(":")[2])}


def step_answers(now: Callable[[str, str], str], trace: StepTrace) -> Answers:
    """`now` takes a fact's key and value, and gives the value that it has today."""
    return Answers(_hash((key, now(key, value)) for key, value in _contents(trace).items()))


def row_of(name: str, trace: Shallow | StepTrace, is_verified: bool) -> Row:
    if isinstance(trace, StepTrace):
        questions = _hash((key, value[0]) for key, value in _contents(trace).items())
        return Row(name, is_verified, "", questions, step_answers(lambda _, value: value, trace))
    questions = _hash([*(fact[:3] for fact in trace.facts), *(request[:2] for request in trace.requests)])
    return Row(name, is_verified, recipe_of(trace.recipe), questions, answers_of(trace))


def search(
    rows: Iterable[Row], load: Callable[[str], _Trace | None], ask_again: Callable[[_Trace], Answers]
) -> Iterator[str]:
    """The traces that may hold today, in the order of the rows."""
    today: dict[str, tuple[Answers, int]] = {"": (Answers(), 0)}  # by questions, with how many there are
    traces = facts = 0
    for row in rows:
        is_new = row.questions not in today
        if is_new and (trace := load(row.trace)):
            today[row.questions] = ask_again(trace), len(trace.facts)
        answers, count = today.get(row.questions, today[""])
        if fits := answers.fit(row.answers):
            yield row.trace
        if is_new or fits:
            traces, facts = traces + 1, facts + count
        if traces > _FEW_TRACES and facts > _MOST_FACTS:
            return


def encode(target: str, rows: Iterable[Row]) -> bytes:
    return codec.seal(_HEADER, [("target", target), *(row.fields() for row in rows)])


def load(path: str) -> tuple[str, list[Row]] | None:
    """The name, and its rows from the newest. A no-op does not rest on them, so no probe is told."""
    try:
        with open(path, "rb") as file:
            (_, target), *rows = codec.unseal(_HEADER, file.read()) or []
        return target, list(map(Row.read, rows))
    except (OSError, ValueError):
        return None
