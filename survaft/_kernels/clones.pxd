# SURVAFT_CLONES compiles a C function for several instruction sets, chosen at run time.

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define SURVAFT_CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
    #else
    #define SURVAFT_CLONES
    #endif
    """
