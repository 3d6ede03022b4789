"""A binary heap of item numbers whose keys can change, for use inside kernels."""

from typing import NamedTuple

import numpy as np

from mrf.runtime.kernels import subkernel
from mrf.typing import Floats, Ints


class Heap(NamedTuple):
    """`items[:size[0]]` and their `keys` in heap order; `slots[item]` is -1 while it is out."""

    items: Ints
    keys: Floats
    slots: Ints
    size: Ints


def empty_heap(capacity: int) -> Heap:
    """A heap for the items `range(capacity)`."""
    return Heap(
        np.empty(capacity, np.int64),
        np.empty(capacity),
        np.full(capacity, -1, np.int64),
        np.zeros(1, np.int64),
    )


@subkernel
def _settle(heap: Heap, slot: int, item: int, key: float) -> None:
    items, keys, slots, size = heap
    while slot > 0 and key < keys[(slot - 1) // 2]:
        parent = (slot - 1) // 2
        items[slot], keys[slot] = items[parent], keys[parent]
        slots[items[slot]] = slot
        slot = parent
    while 2 * slot + 1 < size[0]:
        child = 2 * slot + 1
        if child + 1 < size[0]:
            child += keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        items[slot], keys[slot] = items[child], keys[child]
        slots[items[slot]] = slot
        slot = child
    items[slot], keys[slot], slots[item] = item, key, slot


@subkernel
def put(heap: Heap, item: int, key: float) -> None:
    """Add `item`, or change its key."""
    slot = heap.slots[item]
    if slot < 0:
        slot = heap.size[0]
        heap.size[0] += 1
    _settle(heap, slot, item, key)


@subkernel
def pop(heap: Heap) -> int:
    """Remove and return the item with the least key."""
    first: int = heap.items[0]
    last = heap.size[0] - 1
    heap.size[0] = last
    _settle(heap, np.int64(0), heap.items[last], heap.keys[last])  # type: ignore[arg-type]
    heap.slots[first] = -1
    return first
