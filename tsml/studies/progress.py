"""A bar on standard error; where that is a file, a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_EVERY = 10.0  # seconds


@contextmanager
def bar(title: str, done: int, total: int, wanted: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Gives a function of the replications that are done and of the fits that have failed."""
    terminal = bool(getattr(sys.stderr, "isatty", bool)()) or "ipykernel" in sys.modules
    if wanted is False or done == total or not (wanted or terminal):
        yield lambda done, failed: None
    elif terminal:
        from rich import console, markup, progress

        columns: tuple = (
            *progress.Progress.get_default_columns(),
            progress.MofNCompleteColumn(),
            "{task.fields[failed]}",
        )
        with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as display:
            task = display.add_task(markup.escape(title), total=total, completed=done, failed="")
            yield lambda done, failed: display.update(task, completed=done, failed=f"{failed:,} failed" * bool(failed))
    else:
        due = 0.0

        def log(done: int, failed: int) -> None:
            nonlocal due
            if time.monotonic() >= due or done == total:
                print(
                    f"{title}: {done:,} of {total:,} replications, {failed:,} failed fits", file=sys.stderr, flush=True
                )
                due = time.monotonic() + _LOG_EVERY

        log(done, 0)
        yield log
