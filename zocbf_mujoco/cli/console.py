"""Results go to standard output; progress and logs to standard error."""

import contextlib
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_MOST_REPEATS = 3


def note(text: str) -> None:
    """Tell the user something that is no result, so that it stays out of a pipe."""
    print(text, file=sys.stderr)


class LogHandler(logging.Handler):
    """Prints warnings, and each distinct one only a few times."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._seen: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        """Print the record, unless its message has been seen too often."""
        message = record.getMessage()
        self._seen[message] += 1
        if self._seen[message] <= _MOST_REPEATS:
            last = " (not shown again)" if self._seen[message] == _MOST_REPEATS else ""
            note(f"zocbf: warning: {message}{last}")


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print rows of plain text under a header. Long cells wrap, and are never cut."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        drawn.add_column(Text(name), overflow="fold")
    for row in rows:
        drawn.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 160).print(drawn)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal. Yields `update(done, total)`."""
    columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn()
    with Progress(
        *columns,
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        # A redraw holds the interpreter, which would show in the filter's measured latency.
        auto_refresh=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task, drawn = bar.add_task(label, total=None), 0.0

        def update(done: int, total: int) -> None:
            nonlocal drawn
            if bar.get_time() - drawn > 0.1:
                bar.update(task, completed=done, total=total, refresh=True)
                drawn = bar.get_time()

        yield update
