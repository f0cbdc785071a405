"""What `--plan` prints: what would run, and why."""

from hermetic.report import Report, printable


def render(summary: tuple[str, ...], report: Report) -> str:
    runs = [target for target in report.targets if target.is_run]
    due = [target for target in runs if target.reasons]
    lines = [*summary, *(f"would run {target.name}: {'; '.join(target.reasons)}" for target in due)]
    for target in runs:
        if target.error:
            lines.append(
                f"would {'fail' if target.status == 'failed' else 'skip'} {target.name}: {target.error}"
            )
    lines.append(f"{len(due)} of {len(runs)} would run; nothing was written")
    return "".join(f"{printable(line)}\n" for line in lines)
