"""Keeps BLAS and its like to one thread: their idle threads spin, and would hold up the audio."""

import os

# OpenBLAS, OpenMP, MKL, BLIS, Apple's Accelerate, and what MNE uses if it is installed.
VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def keep_to_one_thread() -> None:
    """Limits every library that is loaded from now on, here and in each child process.

    threadpoolctl reaches only those that are loaded already, and never Accelerate.
    """
    os.environ.update(dict.fromkeys(VARIABLES, "1"))
