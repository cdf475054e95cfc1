"""Progress bars, which are drawn on a terminal and are silent everywhere else."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress
    from rich.table import Table

# An inner bar appears only after this long. For a briefer task it would only flicker.
_INNER_BAR_DELAY_S = 0.3


class _ThreadState(threading.local):
    bars: "Progress | None" = None  # The bars that this thread is drawing, if any.


_this_thread = _ThreadState()
# Only one thread at a time can draw. The bars of the others stay silent.
_terminal_lock = threading.Lock()


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[str], None]]:
    """Show a progress bar until the block ends. It can also decorate a function.

    Yields a function that counts one of the `total` steps, and shows a note beside the bar.
    Nested bars get a line each.
    """
    with ExitStack() as stack:
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        if is_terminal and _terminal_lock.acquire(blocking=False):
            stack.callback(_terminal_lock.release)
            stack.enter_context(_live_display())

        bars = _this_thread.bars
        if bars is None:
            yield lambda note: None
        else:
            task = bars.add_task("", total=total, title=title)
            stack.callback(bars.remove_task, task)
            yield lambda note: bars.update(task, advance=1, description=note)


@contextmanager
def _live_display() -> Iterator[None]:
    """Draw this thread's bars until the block ends. What is printed meanwhile goes above them."""
    import rich.progress
    from rich.console import Console
    from rich.live import Live

    console = Console(file=sys.stderr, soft_wrap=True)
    bars = rich.progress.Progress(
        rich.progress.TextColumn("{task.fields[title]}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn("{task.completed}/{task.total}"),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        console=console,
    )

    def render() -> "Table":
        tasks = bars.tasks
        inner_tasks = [task for task in tasks[1:] if (task.elapsed or 0) > _INNER_BAR_DELAY_S]
        return bars.make_tasks_table(tasks[:1] + inner_tasks)

    # Results that are piped elsewhere must not be drawn into the display on standard error.
    stdout_is_terminal = sys.stdout is not None and sys.stdout.isatty()
    _this_thread.bars = bars
    try:
        with Live(
            console=console,
            get_renderable=render,
            transient=True,
            redirect_stdout=stdout_is_terminal,
        ):
            yield
    finally:
        _this_thread.bars = None
