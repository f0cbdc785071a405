"""Which steps end before which, at any number of jobs and in a clean checkout too."""

from hermetic.steps.step import Step, in_order


class Order:
    """A set of steps is a bit mask. Two makes may know one target, so each key has one bit."""

    def __init__(self) -> None:
        self._bits: dict[str, int] = {}
        self._before: dict[Step, int] = {}

    def _bit(self, step: Step) -> int:
        return 1 << self._bits.setdefault(step.key, len(self._bits))

    def precedes(self, first: Step, second: Step) -> bool:
        before = self._before
        if second not in before:
            for step in in_order(
                [second], lambda step: (each for each in step.waits_for() if each not in before)
            ):
                mask = 0
                for other in step.waits_for():
                    mask |= before.get(other, 0) | self._bit(other)
                before[step] = mask
        return bool(before[second] & self._bit(first))

    def are_ordered(self, one: Step, other: Step) -> bool:
        return self.precedes(one, other) or self.precedes(other, one)
