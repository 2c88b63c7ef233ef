# A stable descending merge sort: linear on nearly sorted input, n log n on any.

from libc.string cimport memcpy


cdef struct Entry:
    double key
    Py_ssize_t row


cdef inline void sort_descending(Entry* items, Py_ssize_t n, Entry* spare) noexcept nogil:
    cdef Py_ssize_t i, j, out, first, half = n // 2
    cdef Entry item
    cdef bint right
    if n <= 24:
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
    i, j, out = 0, half, first
    while i < half - first and j < n:
        right = spare[i].key < items[j].key
        items[out] = (items + j if right else spare + i)[0]
        j += right
        i += not right
        out += 1
    memcpy(items + out, spare + i, (half - first - i) * sizeof(Entry))
