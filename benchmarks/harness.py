"""What every section of the benchmark uses: a pinned process, and a table in Markdown."""

import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any


@contextmanager
def pinned_process(cores: int = 1) -> Iterator[Callable[..., Any]]:
    """Gives a way to call functions in it. It inherits its affinity, and so sizes its thread pools
    by it."""
    allowed = os.sched_getaffinity(0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        os.sched_setaffinity(0, sorted(allowed)[-cores:])
        try:
            pool.submit(os.getpid).result()  # the first task starts it
        finally:
            os.sched_setaffinity(0, allowed)
        yield lambda *call, **keywords: pool.submit(*call, **keywords).result()


def pinned(function: Callable[..., Any], *arguments: Any, cores: int = 1, **keywords: Any) -> Any:
    with pinned_process(cores) as call:
        return call(function, *arguments, **keywords)


def print_table(title: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
