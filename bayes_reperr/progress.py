"""Progress bars on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_SHOWN = ContextVar("progress", default=False)


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Show or hide every stage that starts within."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def stage(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """One bar. Yields a function, safe to call from any thread, that advances it."""
    columns = (
        TextColumn("{task.description:<34}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    if not _SHOWN.get():
        yield lambda steps: None
        return
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)
