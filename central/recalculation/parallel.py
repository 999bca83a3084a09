"""Distributes batches of work over the processor's cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import chain, islice
from multiprocessing import get_context
from typing import TypeVar

Given = TypeVar("Given")
Outcome = TypeVar("Outcome")
_MIN_PARALLEL_BATCHES = 5  # with fewer, starting the processes takes longer than it saves


def map_in_parallel(
    work: Callable[[Given], Outcome], batches: Iterable[Given], processes: int
) -> Iterator[tuple[Given, Outcome]]:
    """Yield each batch with the result of `work(batch)`, in the order of the batches.

    Only a few batches are in memory at once.
    """
    batches = iter(batches)
    first_batches = list(islice(batches, _MIN_PARALLEL_BATCHES))
    if processes < 2 or len(first_batches) < _MIN_PARALLEL_BATCHES:
        yield from ((batch, work(batch)) for batch in chain(first_batches, batches))
        return
    pending: deque[tuple[Given, Future[Outcome]]] = deque()
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        for batch in chain(first_batches, batches):
            pending.append((batch, pool.submit(work, batch)))
            if len(pending) > 2 * processes:
                oldest_batch, oldest_future = pending.popleft()
                yield oldest_batch, oldest_future.result()
        yield from ((batch, future.result()) for batch, future in pending)
