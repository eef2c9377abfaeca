"""Checks that each participant's microphone is the one that is loud in their turns."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from dyadlink.analysis_offline.study import Span, StudyDyad, StudyVoice
from dyadlink.assessment.spans import difference, intersection, union
from dyadlink.config.protocol import SPEAKER

# A level is measured in up to so many windows, spread over the turns.
WINDOW_S = 0.5
MIN_WINDOWS = 6
MAX_WINDOWS = 60
# A microphone may hear a loud partner better than its owner, but not by this much.
SILENT_DB = 20.0
# In the mean of two microphones, the gains and the voices' levels cancel, so less will do.
SWAPPED_DB = 3.0
# Keeps the level of digital silence finite.
MIN_RMS = 1e-7
REMEDY = "Check sound and sound_channel against tier or turn_marker."


def check_microphones(dyad: StudyDyad, spoken: Mapping[str, StudyVoice]) -> list[str]:
    """Returns warnings where the microphones, by participant, contradict the turns."""
    turns = _turns(dyad)
    deficits_db = {
        (name, partner): _deficit_db(spoken[name], turns[name], turns[partner])
        for name, partner in itertools.permutations(turns, 2)
        if name in spoken
    }
    warnings = []
    swapped: set[str] = set()
    for one, other in itertools.combinations([name for name in turns if name in spoken], 2):
        mean_db = (deficits_db[one, other] + deficits_db[other, one]) / 2
        if mean_db > SWAPPED_DB:
            swapped.update((one, other))
            warnings.append(
                f"The microphones or the turns of {one} and {other} seem to be swapped: on average "
                f"their microphones are {mean_db:.0f} dB quieter in their own turns than in the "
                f"other's. {REMEDY}"
            )
    for (name, partner), deficit_db in deficits_db.items():
        if name not in swapped and deficit_db > SILENT_DB:
            warnings.append(
                f"The microphone of {name} is {deficit_db:.0f} dB quieter in their own turns than "
                f"in those of {partner}. {REMEDY}"
            )
    return warnings


def _turns(dyad: StudyDyad) -> dict[str, list[Span]]:
    """Returns when each one speaks, by the labels or else by the blocks."""
    turns = dict(dyad.speech or {})
    if not turns:
        for label, spans, _ in dyad.blocks:
            for name, role in label.roles.items():
                if role == SPEAKER:
                    turns.setdefault(name, []).extend(spans)
    return {name: intersection(union(own), [(0.0, dyad.seconds)]) for name, own in turns.items()}


def _deficit_db(voice: StudyVoice, own: list[Span], partners: list[Span]) -> float:
    """Returns how much quieter it is while its owner alone speaks than while the partner does."""
    return _level_db(voice, difference(partners, own)) - _level_db(voice, difference(own, partners))


def _level_db(voice: StudyVoice, spans: list[Span]) -> float:
    """Returns NaN if the spans are too short to tell."""
    starts_s = [
        start_s + index * WINDOW_S
        for start_s, stop_s in spans
        for index in range(int((stop_s - start_s) / WINDOW_S))
    ]
    if len(starts_s) < MIN_WINDOWS:
        return math.nan
    n_frames = int(WINDOW_S * voice.sfreq)
    step = math.ceil(len(starts_s) / MAX_WINDOWS)
    firsts = [int(start_s * voice.sfreq) for start_s in starts_s[::step]]
    rms = np.mean([voice.read(first, first + n_frames).std() for first in firsts])
    return 20 * math.log10(rms + MIN_RMS)
