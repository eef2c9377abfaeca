"""Finds how many channels a file with no header holds, if it has them sample by sample."""

from pathlib import Path

import numpy as np

# So many samples are compared, from the middle of the file.
N_SAMPLES = 1000
# Fewer than this could fit another count by chance.
MIN_SAMPLES = 200
# People add or delete a few lines of a header.
MAX_MISCOUNT = 8
# Another count is believed if its steps are smaller than this share of the stated one's.
MAX_STEP_RATIO = 0.5


def apparent_channel_count(path: Path, dtype: str, n_stated: int) -> int:
    """Returns the count at which the values change least, or `n_stated` if none is clearly better.

    A value is nearer to the last one of its own channel than to that of another.
    """
    value_bytes = np.dtype(dtype).itemsize
    n_wanted = N_SAMPLES * n_stated
    first = max(0, (path.stat().st_size // value_bytes - n_wanted) // 2)
    stored = np.fromfile(path, dtype, n_wanted, offset=first * value_bytes)
    if len(stored) < MIN_SAMPLES * n_stated:
        return n_stated
    values = np.where(np.isfinite(stored), stored, 0).astype(float)
    # A count of a half or less would compare neighbouring channels, which are alike too.
    least = max(n_stated - MAX_MISCOUNT, n_stated // 2 + 1)
    most = min(n_stated + MAX_MISCOUNT, 2 * n_stated - 1)
    steps = {n: np.mean(abs(values[n:] - values[:-n])) for n in range(least, most + 1)}
    best = min(steps, key=lambda count: steps[count])
    return best if steps[best] < MAX_STEP_RATIO * steps[n_stated] else n_stated
