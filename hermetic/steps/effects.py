"""Why a step's result cannot stand in for a run of it."""

from enum import Enum


class Effect(Enum):
    """The first that applies is the one that is named."""

    NETWORK = "it used the network"
    SPECIAL_FILE = "it used a socket, FIFO or device that it did not make"
    SURVIVOR = "it left a process running"
    INPUT = "it read the build's standard input"
    OUTSIDE = "it changed a file outside the project"
    UPDATE = "it changed a file that it had read, or appended to one"
    MOVED_FOLDER = "it moved a folder that it did not make"
    PRIVATE = "it wrote a file that only its owner may read"
    STARTS_MAKE = "it started make"
    NO_TARGET = "it did not make its target"
    NO_SOURCE = "it neither read nor declared a file of the project"
    # Running it once more does no harm after any of these.
    UNSTORABLE = "it left something that the store cannot hold, such as another owner or a very long log"
    BOOKKEEPING = "it wrote git's index, wrote in the store, or loaded Python's py_compile"
    RACE = "a file that it used changed while it ran"
    UNWATCHED = "part of what it did could not be watched"

    @property
    def forbids_added_runs(self) -> bool:
        return self not in (
            Effect.UNSTORABLE,
            Effect.BOOKKEEPING,
            Effect.RACE,
            Effect.UNWATCHED,
            Effect.NO_SOURCE,
        )

    @property
    def spoils_other_lines(self) -> bool:
        """Whether even a line that only waits or prints may matter then."""
        return self in (Effect.NETWORK, Effect.SPECIAL_FILE, Effect.SURVIVOR, Effect.INPUT)


def first_of(effects: set[Effect]) -> Effect | None:
    return next((effect for effect in Effect if effect in effects), None)
