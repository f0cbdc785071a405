"""Starts the sandbox's worker as soon as a build is due, so that it loads on another core while we do."""

from hermetic.store import memo

TYPE_CHECKING = False  # `typing` takes a while to load
if TYPE_CHECKING:
    from sandbox import Spawned

workers: "list[Spawned]" = []  # whoever needs one takes it off the list; one that is left ends when we do


def give(stores: list[str]) -> None:
    """It loads the toolchain that the first of `stores` knows. A wrong guess only wastes its idle time."""
    if not workers:
        from sandbox import spawn_worker

        found = (memo.load(memo.path_of(store, "toolchain")) for store in stores)
        learned = next((each for each in found if isinstance(each, bytes)), b"")
        try:  # noqa: SIM105, since contextlib takes a while to load
            workers.append(spawn_worker(learned=learned))
        except OSError:  # the build will try again, and report it
            pass
