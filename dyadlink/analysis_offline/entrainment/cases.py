"""One session's PLVs. A case is one listener with one speaker, so a dyad has two."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_offline.cleaning import Cleaned, CleaningLog, Preparation
from dyadlink.analysis_offline.phases import phasors, plv
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.study import StudyDyad, runs
from dyadlink.config.protocol import LISTENER, REST, SPEAKER
from dyadlink.errors import DyadlinkError
from dyadlink.signals import GRID_SFREQ, Channel, Flags, Floats, Phasors

PREPARATION = Preparation(float(GRID_SFREQ), (1.0, 20.0), (("A2",), ("M2",), ("TP10",)), False)
BANDS = {"delta": (1, 3), "theta": (4, 8), "alpha": (9, 12), "beta": (15, 20)}
# Four cycles of the slowest rhythm. A surrogate needs two turns.
MIN_TURN_S = 4
MIN_TURNS = 2
# With no marked turns, all of someone's speech is cut into as many parts as the paper has topics.
N_PARTS = 5
# A speaker keeps the floor through a pause this long.
FLOOR_PAUSE_S = 1.0
WRONG_TURNS = "Mark the turns as docs/studies.md says, or check the sounds."

Points = NDArray[np.intp]


@dataclass(frozen=True)
class Case:
    """`interbrain` is (real | surrogate | rest, bands, listener's channels, speaker's).

    `envelope` has, for listener and speaker, (real | surrogate | within their brain, bands,
    channels). `turn_s` is what each turn was cut to, and `usable_s` all that there was.
    """

    listener: str
    speaker: str
    channels: tuple[tuple[Channel, ...], tuple[Channel, ...]]
    is_marked: bool
    n_turns: int
    turn_s: float
    usable_s: float
    interbrain: Floats
    envelope: tuple[Floats, Floats]

    @property
    def has_rest(self) -> bool:
        return bool(np.isfinite(self.interbrain[2]).any())


@dataclass(frozen=True)
class SessionCases:
    cases: list[Case]
    logs: dict[str, CleaningLog]
    notes: list[str]


def check(data: SessionData) -> None:
    dyad = data.dyad
    if len(dyad.people) < 2:
        raise DyadlinkError(
            "It has one brain, and entrainment needs two. Give every site's recording, or both "
            "rows."
        )
    if not is_marked(dyad):
        for name in dyad.people:
            data.check_speaking(name)
        return
    pairs = itertools.permutations(dyad.people, 2)
    turns = ([own for own in _marked(dyad, *pair, SPEAKER) if _is_long(own)] for pair in pairs)
    if max(map(len, turns)) < MIN_TURNS:
        raise DyadlinkError(f"Nobody has {MIN_TURNS} turns of {MIN_TURN_S} s. {WRONG_TURNS}")


def is_marked(dyad: StudyDyad) -> bool:
    return any(SPEAKER in block.label.roles.values() for block in dyad.blocks)


def measure(data: SessionData) -> SessionCases:
    def compute() -> SessionCases:
        cleaned = {name: data.cleaned(name) for name in data.dyad.people}
        session = SessionCases([], {name: own.log for name, own in cleaned.items()}, [])
        for listener, speaker in itertools.permutations(cleaned, 2):
            try:
                session.cases.append(_case(data, cleaned, listener, speaker))
            except DyadlinkError as error:
                session.notes.append(str(error))
        if not session.cases:
            raise DyadlinkError(f"{' '.join(session.notes)} {WRONG_TURNS}")
        return session

    return data.step(("cases",), compute)


def _case(data: SessionData, cleaned: dict[str, Cleaned], listener: str, speaker: str) -> Case:
    dyad = data.dyad
    pair = (listener, speaker)
    usable = np.all([data.usable(name, cleaned[name]) for name in pair], axis=0)
    if is_marked(dyad):
        found = [np.flatnonzero(turn & usable) for turn in _marked(dyad, *pair, SPEAKER)]
    else:
        floor = _floor(data.speaking(speaker)[0], data.speaking(listener)[0])
        found = np.array_split(np.flatnonzero(floor & usable), N_PARTS)
    turns = _alike(found)
    if len(turns) < MIN_TURNS:
        raise DyadlinkError(
            f"{speaker} has no {MIN_TURNS} usable turns of {MIN_TURN_S} s to {listener}, so that "
            "case is left out."
        )
    resting = np.any([np.zeros(len(usable), bool), *_marked(dyad, *pair, REST)], axis=0)
    rest = np.flatnonzero(resting & usable)[: turns.shape[1]]

    heard = dyad.people[listener].heard
    spoken = dyad.people[speaker].spoken
    sounds = [data.feature(v, "envelope") for v in (heard, [spoken] if spoken else heard)]
    plvs = measure_turns([cleaned[name].data for name in pair], sounds, turns, rest)
    lengths = (turns.shape[1] / GRID_SFREQ, sum(map(len, found)) / GRID_SFREQ)
    channels = cleaned[listener].channels, cleaned[speaker].channels
    about = (listener, speaker, channels, is_marked(dyad), len(turns))
    return Case(*about, *lengths, *plvs)


def measure_turns(
    brains: list[Floats], sounds: list[Floats], turns: Points, rest: Points
) -> tuple[Floats, tuple[Floats, Floats]]:
    """A `Case`'s PLVs. Takes the listener's brain and envelope first, and (turns, points)."""
    by_band = [_in_band(brains, sounds, band_hz, turns, rest) for band_hz in BANDS.values()]
    interbrain, following, speaking = (np.stack(one, axis=1) for one in zip(*by_band, strict=True))
    return interbrain, (following, speaking)


def _marked(dyad: StudyDyad, listener: str, speaker: str, role: str) -> list[Flags]:
    wanted = (LISTENER if role == SPEAKER else role, role)
    return [
        dyad.flags(spans)
        for label, spans in dyad.blocks
        if (label.roles.get(listener), label.roles.get(speaker)) == wanted and not label.is_practice
    ]


def _is_long(turn: Flags) -> bool:
    return bool(turn.sum() >= MIN_TURN_S * GRID_SFREQ)


def _floor(speaks: Flags, partner_speaks: Flags) -> Flags:
    floor = speaks.copy()
    for start, stop in runs(~speaks):
        is_pause = 0 < start < stop < len(floor) and stop - start <= FLOOR_PAUSE_S * GRID_SFREQ
        floor[start:stop] = is_pause
    return floor & ~partner_speaks


def _alike(turns: list[Points]) -> Points:
    """(turns, points). Chance PLV falls with length, so real and surrogate must have the same.

    A turn that was skipped, or mostly lost, is left out so as not to shorten all the others.
    """
    least = max(MIN_TURN_S * GRID_SFREQ, np.median([len(turn) for turn in turns] or [0]) / 2)
    kept = [turn for turn in turns if len(turn) >= least]
    return np.array([turn[: min(map(len, kept))] for turn in kept])


def _in_band(
    brains: list[Floats],
    sounds: list[Floats],
    band_hz: tuple[float, float],
    turns: Points,
    rest: Points,
) -> tuple[Floats, Floats, Floats]:
    sides = [phasors(data, band_hz) for data in brains]
    has_rest = 2 * len(rest) >= turns.shape[1]
    resting = plv(*(side[:, rest] for side in sides)) if has_rest else np.nan
    heads = [[side[:, turn] for turn in turns] for side in sides]
    real, surrogate = _paired(*heads)
    with_sound = []
    for head, sound in zip(heads, sounds, strict=True):
        envelope = phasors(sound, band_hz)
        own, other = _paired(head, [envelope[:, turn] for turn in turns])
        within = np.mean([plv(turn, turn) for turn in head], axis=0)
        pairs = len(own) * (len(own) - 1)
        mean = (within.sum() - within.trace()) / pairs if pairs else 0.0
        with_sound.append(np.stack(np.broadcast_arrays(own[:, 0], other[:, 0], mean)))
    return np.stack(np.broadcast_arrays(real, surrogate, resting)), with_sound[0], with_sound[1]


def _paired(ones: list[Phasors], others: list[Phasors]) -> tuple[Floats, Floats]:
    """The mean PLV within each turn, and between every two different turns."""
    totals = np.zeros((2, len(ones[0]), len(others[0])), np.float32)
    n = len(ones)
    for (i, one), (j, other) in itertools.product(enumerate(ones), enumerate(others)):
        totals[int(i != j)] += plv(one, other)
    return totals[0] / n, totals[1] / (n * (n - 1))
