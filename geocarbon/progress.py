"""Progress of long stages, reported from any layer and drawn by the command line."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int], AbstractContextManager[Advance]]
_display: ContextVar[Display | None] = ContextVar("progress_display", default=None)


def stage(label: str, total: int) -> AbstractContextManager[Advance]:
    """A stage of `total` steps. Gives a function to call with the number of steps just done."""
    display = _display.get()
    return display(label, total) if display else nullcontext(lambda steps: None)


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    """Draw the stages of a block with `display`, or not at all."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
