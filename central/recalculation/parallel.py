"""Shares batches of work among the machine's cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import chain, islice
from multiprocessing import get_context
from typing import TypeVar

Given = TypeVar("Given")
Outcome = TypeVar("Outcome")
_WORTH_A_PROCESS = 5  # batches


def in_order(
    work: Callable[[Given], Outcome], batches: Iterable[Given], processes: int
) -> Iterator[tuple[Given, Outcome]]:
    """Each batch with its outcome. Only a few batches are in memory at once."""
    batches = iter(batches)
    first = list(islice(batches, _WORTH_A_PROCESS))
    if processes < 2 or len(first) < _WORTH_A_PROCESS:
        yield from ((batch, work(batch)) for batch in chain(first, batches))
        return
    waiting: deque[tuple[Given, Future[Outcome]]] = deque()
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        for batch in chain(first, batches):
            waiting.append((batch, pool.submit(work, batch)))
            if len(waiting) > 2 * processes:
                yield waiting[0][0], waiting.popleft()[1].result()
        yield from ((batch, future.result()) for batch, future in waiting)
