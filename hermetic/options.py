"""What a command line asks of a build."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Options:
    """Paths are absolute. The `repr` keys the no-op snapshot, so it omits what cannot change a result."""

    cwd: str
    targets: tuple[str, ...] = ()
    file: str | None = None
    root: str | None = None
    store: str | None = None
    config: dict[str, str] = field(default_factory=dict)
    profile: str | None = None
    host_paths: tuple[str, ...] = ()
    pass_env: tuple[str, ...] = ()  # more variables that observed steps rest on
    mode: str = "enforce"  # "enforce", "record" or "audit"
    tests: bool = False  # with no target named, build the tests
    arguments: tuple[str, ...] = ()  # for the recipes of the tests
    no_cache: bool = False
    plan: bool = False  # decide what would run, but run and write nothing
    verbose: bool = False
    remote: dict[str, str | None] = field(default_factory=dict)  # each --remote-NAME, by NAME
    as_json: bool = field(default=False, repr=False)
    jobs: int = field(default=1, repr=False)
    jobs_given: bool = field(default=False, repr=False)  # else make runs one rule at a time
    keep_going: bool = field(default=False, repr=False)
    reruns: int = field(default=0, repr=False)  # of each step, by `verify`
    only_changed: bool = field(default=False, repr=False)  # `verify` passes over what it has checked before
    # The targets whose mismatches a baseline accepts; None for all, while one is being written.
    accepted: frozenset[str] | None = field(default=frozenset(), repr=False)
    require_cached: bool = field(default=False, repr=False)

    @property
    def recording(self) -> bool:
        return self.mode != "enforce"
