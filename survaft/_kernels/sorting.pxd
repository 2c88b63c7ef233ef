# A stable descending merge sort: linear on nearly sorted input, n log n on any.

from libc.string cimport memcpy


cdef enum:
    # Runs up to this length are sorted by insertion, which has less overhead than merging.
    INSERTION_SORT_LENGTH = 24


cdef struct Entry:
    # A value to sort by, and the row of the data that it belongs to.
    double key
    Py_ssize_t row


cdef inline void sort_descending(Entry* items, Py_ssize_t n, Entry* spare) noexcept nogil:
    """Sort ``items`` in place by falling key. ``spare`` is work space for n / 2 entries."""
    cdef Py_ssize_t half = n // 2
    cdef Py_ssize_t i, j, out, first
    cdef Entry item
    cdef bint take_right
    if n <= INSERTION_SORT_LENGTH:
        for i in range(1, n):
            item = items[i]
            j = i
            while j > 0 and items[j - 1].key < item.key:
                items[j] = items[j - 1]
                j -= 1
            items[j] = item
        return
    sort_descending(items, half, spare)
    sort_descending(items + half, n - half, spare)
    # Only the part of the left half that overlaps the right half has to move.
    first = half
    while first > 0 and items[first - 1].key < items[half].key:
        first -= 1
    memcpy(spare, items + first, (half - first) * sizeof(Entry))
    i = 0
    j = half
    out = first
    # The merge selects by arithmetic, since a branch on the keys would be hard to predict.
    while i < half - first and j < n:
        take_right = spare[i].key < items[j].key
        items[out] = (items + j if take_right else spare + i)[0]
        j += take_right
        i += not take_right
        out += 1
    memcpy(items + out, spare + i, (half - first - i) * sizeof(Entry))
