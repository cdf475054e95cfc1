"""Progress bars on a terminal, and silence everywhere else."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_BRIEF_S = 0.3  # An inner step that is over sooner gets no line, which would only flicker.
_terminal = threading.Lock()  # Held by the one thread that draws.
_own = threading.local()


@contextmanager
def _display() -> Iterator[None]:
    """Draw this thread's bars until the block ends. What is printed meanwhile appears above them."""
    from rich import progress as rich
    from rich.console import Console
    from rich.live import Live

    console = Console(file=sys.stderr, soft_wrap=True)
    bars = rich.Progress(
        rich.TextColumn("{task.fields[title]}", markup=False),
        rich.BarColumn(),
        rich.TaskProgressColumn("{task.completed}/{task.total}"),
        rich.TimeElapsedColumn(),
        rich.TextColumn("{task.description}", markup=False),
        console=console,
    )

    def lines() -> Any:
        tasks = bars.tasks
        return bars.make_tasks_table(
            tasks[:1] + [task for task in tasks[1:] if (task.elapsed or 0) > _BRIEF_S]
        )

    shares_terminal = bool(sys.stdout and sys.stdout.isatty())
    _own.bars = bars
    try:
        with Live(
            console=console, get_renderable=lines, transient=True, redirect_stdout=shares_terminal
        ):
            yield
    finally:
        _own.bars = None


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[str], None]]:
    """Yield a function that counts one step and shows a note. Nested bars get a line each. It is a decorator too."""
    with ExitStack() as stack:
        if sys.stderr and sys.stderr.isatty() and _terminal.acquire(blocking=False):
            stack.callback(_terminal.release)
            stack.enter_context(_display())
        if (bars := getattr(_own, "bars", None)) is None:
            yield lambda note: None
            return
        task = bars.add_task("", total=total, title=title)
        stack.callback(bars.remove_task, task)
        yield lambda note: bars.update(task, advance=1, description=note)
