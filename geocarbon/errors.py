"""The exceptions that reach users, and bad input gathered so that all of it is seen at once.

Each message names the file, the place and the cure.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

HOW_TO_RESUME = "What is finished is kept: run the same command to continue."


class GeocarbonError(Exception):
    """A failure that the user can act on; the command prints it without a traceback."""


class InputError(GeocarbonError, ValueError):
    """An input file, value or setting cannot be used as it is."""


class OutputError(GeocarbonError):
    """A result cannot be written where it was asked for."""


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first few values, and how many more there are."""
    texts = [str(value) for value in values]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: float, noun: str) -> str:
    """As in "1 day" and "1,200 days"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, naming the known words nearest to `word`; or nothing."""
    spelling = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), spelling, n=3, cutoff=0.6)
    if not nearest:
        return ""
    return f" Did you mean {' or '.join(repr(spelling[name]) for name in nearest)}?"


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class ManyProblems(InputError):
    """Several faults of the input, each with its own message."""

    def __init__(self, messages: list[str]) -> None:
        super().__init__(messages)
        self.messages = messages

    def __str__(self) -> str:
        if len(self.messages) == 1:
            return self.messages[0]
        lines = (f"{number}. {text}" for number, text in enumerate(self.messages, 1))
        return "\n".join([f"The input has {len(self.messages)} problems.", *lines])


class Problems:
    """The errors of steps that do not depend on each other."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self._stand_ins: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.messages and self.is_real(message):
            self.messages.append(message)

    def disregard(self, stand_in: str) -> None:
        """Drop messages that name `stand_in`, which takes the place of a value already reported."""
        self._stand_ins.append(stand_in)

    def is_real(self, message: str) -> bool:
        """Whether a message is about the user's input, and not about a stand-in."""
        return not any(re.search(rf"\b{word}\b", message) for word in self._stand_ins)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """End the block at bad input, and keep the message."""
        try:
            yield
        except GeocarbonError as error:
            for message in error.messages if isinstance(error, ManyProblems) else [str(error)]:
                self.add(message)

    def attempt(
        self,
        step: Callable[Arguments, Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result | None:
        """The result of `step`, or None if it met bad input."""
        with self.kept():
            return step(*arguments, **keywords)
        return None

    def raise_any(self) -> None:
        if self.messages:
            raise ManyProblems(self.messages)
