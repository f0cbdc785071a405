"""Builds that cost in proportion to what changed.

A `session` keeps the graph, the hits and the sandbox from one build to the next, and `changes` tells it what
is no longer true. `--watch` holds a session in its own process. The `daemon` holds one in the background,
and runs the commands that a `client` sends it.
"""


class NeedsCallerError(Exception):
    """The command must run in the caller's own process. It has built nothing yet."""
