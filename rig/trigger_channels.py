"""Trigger lines and channels with known truth, and VideoMEG's ways as its format describes them."""

import itertools

import numpy as np

from dyadlink.sync.triggers.timecode import TimecodeWriter

START_S = 5000.0
# Unix time less local time. The first whole ten seconds come 1.5 s after the start.
TO_UNIX_S = 1_797_841_608.5 - START_S


def write(seconds, sfreq=1000, site_number=None, seed=0, late=None, unix_s=None):
    """Runs our writer on a computer that wakes about 0.1 ms late, or `late[n]` s at change n.

    Returns the trains as it logged them, and the times at which the line really rose and fell.
    """
    rng = np.random.default_rng(seed)
    writer = TimecodeWriter(sfreq, site_number)
    unix_s = unix_s or (lambda local_s: local_s + TO_UNIX_S)
    now_s = START_S
    trains = []
    changes_s = []
    while now_s < START_S + seconds:
        due_s = writer.due_s(now_s, unix_s(now_s))
        if due_s > now_s + 0.5:
            now_s += 0.5
            continue
        before_s = max(now_s, due_s) + rng.exponential(1e-4) + (late or {}).get(len(changes_s), 0)
        now_s = before_s + 2e-5
        changes_s.append(rng.uniform(before_s, now_s))
        if train := writer.record_change(before_s, now_s, unix_s(now_s)):
            trains.append(train)
    return trains, np.array(changes_s)


def write_their_way(unix_ms, first_s, site_number=None):
    """The changes of a line that sleeps from one to the next, and oversleeps every time."""
    digits = f"{unix_ms:042b}"[::-1]
    digits += str(digits.count("1") % 2)
    if site_number is not None:
        site = f"{site_number:05b}"[::-1]
        digits += site + str(site.count("1") % 2)
    sleeps_ms = [15] + [ms for digit in digits for ms in (45 if digit == "1" else 15, 15)]
    return first_s + np.cumsum([0, *(ms + 0.08 for ms in sleeps_ms)]) / 1000


def sample(changes_s, seconds, sfreq=1000, delay_s=0.0, pulse_s=None):
    """Returns the line's level at each sample, and the samples' timestamps.

    `delay_s` may be a function of the timestamps. With `pulse_s`, a box ends the pulses.
    """
    timestamps_s = START_S + np.arange(0.00037, seconds, 1 / sfreq)
    if pulse_s:
        changes_s = np.column_stack([changes_s[::2], changes_s[::2] + pulse_s]).ravel()
    true_s = timestamps_s - (delay_s(timestamps_s) if callable(delay_s) else delay_s)
    return np.searchsorted(changes_s, true_s) % 2, timestamps_s


def other_codes(n_samples, mask, seed=0):
    """Stimulus codes and button presses, some twenty in every thousand samples."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 2**16, n_samples) * (rng.random(n_samples) < 0.5) & mask
    return np.repeat(codes, rng.integers(3, 50, n_samples))[:n_samples]


def read_their_way(levels, sfreq):
    """{sample: Unix ms} by VideoMEG's rules, which lose a channel's first train."""
    rises = [at for at in np.flatnonzero(levels).tolist() if at and not levels[at - 1]]
    gaps_ms = [1000 * (b - a) / sfreq for a, b in itertools.pairwise(rises)]
    found = {}
    for at in (at + 1 for at, gap_ms in enumerate(gaps_ms) if gap_ms > 5000):
        train = gaps_ms[at : at + 43]
        digits = "".join("1" if gap_ms > 45 else "0" for gap_ms in train)
        is_whole = len(train) == 43 and all(22.5 <= gap_ms <= 67.5 for gap_ms in train)
        if is_whole and digits.count("1") % 2 == 0:
            found[rises[at]] = int(digits[:42][::-1], 2)
    return found
