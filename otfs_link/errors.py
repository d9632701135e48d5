"""What the package raises and warns about."""


class StudyError(ValueError):
    """A mistake in a study or its files. `key` is the dotted study key at fault, if there is one."""

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem, self.key = problem, key

    def within(self, table: str) -> "StudyError":
        """The same mistake, as seen from outside its table."""
        return StudyError(self.problem, f"{table}.{self.key}".strip("."))

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


class StudyWarning(UserWarning):
    """The study runs, but its results may not mean what the user expects."""


class RunError(RuntimeError):
    """A valid study could not go on: a worker failed, or the disk is full. What was stored resumes."""
