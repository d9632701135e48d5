"""The errors that the package raises, and the warning that it gives."""

import contextlib
import warnings
from collections.abc import Iterator


class StudyError(ValueError):
    """A mistake in a study or its files. `key` is the dotted study key at fault, if there is one."""

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem = problem
        self.key = key

    def within(self, table: str) -> "StudyError":
        """Return the same mistake, with its table's name in front of its key."""
        return StudyError(self.problem, f"{table}.{self.key}".strip("."))

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


@contextlib.contextmanager
def within(table: str) -> Iterator[None]:
    """Put a table's name in front of the key of any mistake that the block raises."""
    try:
        yield
    except StudyError as error:
        raise error.within(table) from None


class StudyWarning(UserWarning):
    """The study runs, but its results may not mean what the user expects."""


def warn(message: str) -> None:
    """Give a `StudyWarning`, at the line that called the function which warns."""
    warnings.warn(message, StudyWarning, stacklevel=3)


class RunError(RuntimeError):
    """A valid study could not go on: a worker failed, or the disk is full. What was stored resumes."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back the `StudyWarning`s of a block. After it, the list has their messages, each once."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StudyWarning)
        yield messages
    messages += dict.fromkeys(str(each.message) for each in caught if each.category is StudyWarning)
    for each in caught:
        if each.category is not StudyWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
