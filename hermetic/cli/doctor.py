import tempfile

import click

from hermetic.errors import Exit, HermeticError
from hermetic.options import Options


@click.command()
def doctor() -> int:
    """Check that this machine can sandbox, and if not, give the fix."""
    from sandbox import doctor as machine

    healthy = True
    for name, check in (machine.CHECKS | {"a run in the sandbox": _trial}).items():
        problem = check() if healthy or name in machine.CHECKS else "not tried"
        click.echo(f"{'FAIL' if problem else 'ok':4}  {name}{f': {problem}' if problem else ''}")
        healthy = healthy and not problem
    return Exit.OK if healthy else Exit.NO_SANDBOX


def _trial() -> str | None:
    from hermetic.cli.attached import run_command

    with tempfile.TemporaryDirectory() as folder:
        for name in ("declared", "hidden"):
            with open(f"{folder}/{name}", "w") as file:
                file.write("text\n")
        script = "read -r word <declared && echo $word >scratch && ! test -e hidden"
        try:
            report = run_command(("/bin/sh", "-c", script), ("declared",), Options(folder), [], as_json=False)
        except HermeticError as error:
            return str(error)
    if report.targets[0].error or [violation.path for violation in report.violations] != ["hidden"]:
        return report.targets[0].error or "an undeclared file was not reported"
    return None
