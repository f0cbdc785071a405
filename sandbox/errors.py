"""How the sandbox fails."""


class SandboxError(Exception):
    """The sandbox itself broke down. Nothing that the run did can be trusted."""


class UnavailableError(SandboxError):
    """This machine cannot sandbox. The message gives the cause and the fix."""
