"""Measures one session's PLVs, case by case.

A case is one listener paired with one speaker, so a dyad has two. Its real PLV is between
simultaneous data, averaged across its turns. Its surrogate PLV is between every two different
turns.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_offline.cleaning import Cleaned, CleaningLog, Preparation
from dyadlink.analysis_offline.common_channels import Cap
from dyadlink.analysis_offline.phases import mean_plv_within, phasors, plv
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.study import Points, StudyDyad, bridge_pauses
from dyadlink.config.protocol import LISTENER, REST, SPEAKER
from dyadlink.errors import DyadlinkError
from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

PREPARATION = Preparation(
    sfreq=float(GRID_SFREQ),
    band_hz=(1.0, 20.0),
    references=(("A2",), ("M2",), ("TP10",)),
    has_notch=False,
)
BANDS = {"delta": (1, 3), "theta": (4, 8), "alpha": (9, 12), "beta": (15, 20)}
# Four cycles of the slowest rhythm.
MIN_TURN_S = 4
# A surrogate needs two turns.
MIN_TURNS = 2
# With no marked turns, all of someone's speech is cut into as many parts as the paper has topics.
N_PARTS = 5
# A speaker keeps the floor through a pause this long.
FLOOR_PAUSE_S = 1.0
TURNS_REMEDY = "Mark the turns as docs/studies.md says, or check the audio."


class InterbrainPlv(NamedTuple):
    """Each is (bands, listener's channels, speaker's channels). `rest` is NaN if there is none."""

    real: Floats
    surrogate: Floats
    rest: Floats


class EnvelopePlv(NamedTuple):
    """One participant's PLV with the speech envelope. Each is (bands, channels).

    `within_brain` is the mean PLV among their own channels, and is the same for each channel.
    """

    real: Floats
    surrogate: Floats
    within_brain: Floats


class CasePlvs(NamedTuple):
    """All the PLVs of a case."""

    interbrain: InterbrainPlv
    listener_envelope: EnvelopePlv
    speaker_envelope: EnvelopePlv


@dataclass(frozen=True)
class Case:
    """One listener with one speaker.

    `is_marked` says whether its turns came from markers. `turn_s` is the length that each turn was
    cut to, and `usable_s` all the time that was usable before that.
    """

    listener: str
    speaker: str
    listener_channels: Cap
    speaker_channels: Cap
    is_marked: bool
    n_turns: int
    turn_s: float
    usable_s: float
    plvs: CasePlvs

    @property
    def has_rest(self) -> bool:
        return bool(np.isfinite(self.plvs.interbrain.rest).any())


@dataclass(frozen=True)
class SessionCases:
    """One session's cases. `logs` are by participant, and `notes` say which cases are left out."""

    cases: list[Case]
    logs: dict[str, CleaningLog]
    notes: list[str]


def check(session: SessionData) -> None:
    """Raises if a session can have no case."""
    dyad = session.dyad
    if len(dyad.participants) < 2:
        raise DyadlinkError(
            "It has the EEG or MEG of one participant, and entrainment needs two. Give every "
            "site's recording, or both rows."
        )
    if not has_marked_turns(dyad):
        for name in dyad.participants:
            session.check_speaking(name)
        return
    for listener, speaker in itertools.permutations(dyad.participants, 2):
        turns = _blocks_with_roles(dyad, {listener: LISTENER, speaker: SPEAKER})
        if sum(turn.sum() >= MIN_TURN_S * GRID_SFREQ for turn in turns) >= MIN_TURNS:
            return
    raise DyadlinkError(f"Nobody has {MIN_TURNS} turns of {MIN_TURN_S} s. {TURNS_REMEDY}")


def has_marked_turns(dyad: StudyDyad) -> bool:
    return any(SPEAKER in block.label.roles.values() for block in dyad.blocks)


def find_cases(
    session: SessionData, usable: dict[str, Flags]
) -> tuple[list[tuple[str, str]], list[str]]:
    """Returns each (listener, speaker) with enough turns, and a sentence on each other pair.

    `usable` has (points,) for each participant who takes part. It raises if there is no case.
    """
    pairs = []
    notes = []
    for listener, speaker in itertools.permutations(usable, 2):
        if _has_turns(session, listener, speaker, usable[listener] & usable[speaker]):
            pairs.append((listener, speaker))
        else:
            notes.append(
                f"{speaker} has no {MIN_TURNS} usable turns of {MIN_TURN_S} s to {listener}, so "
                "that case is left out."
            )
    if pairs:
        return pairs, notes
    everywhere = np.ones(session.dyad.n_points, bool)
    causes = [TURNS_REMEDY]
    if any(_has_turns(session, *pair, everywhere) for pair in itertools.permutations(usable, 2)):
        causes = [session.describe_losses(name, own) for name, own in usable.items()]
    raise DyadlinkError(" ".join([*notes, *causes]))


def measure(session: SessionData, names: list[str]) -> SessionCases:
    """Cleans these participants and measures their cases. It runs in a worker, and is cached."""

    def compute() -> SessionCases:
        cleaned = {name: session.cleaned(name) for name in names}
        usable = {name: session.usable(name, one) for name, one in cleaned.items()}
        pairs, notes = find_cases(session, usable)
        cases = [_measure_case(session, cleaned, *pair) for pair in pairs]
        return SessionCases(cases, {name: one.log for name, one in cleaned.items()}, notes)

    return session.cached(("cases", *names), SessionCases, compute)


def measure_turns(
    data: list[Floats], envelopes: list[Floats], turns: Points, rest: Points
) -> CasePlvs:
    """Measures a case's PLVs in every band.

    `data` are (channels, points) and `envelopes` (1, points), the listener's first and then the
    speaker's. `turns` is (turns, points), and `rest` (points,).
    """
    interbrain = []
    listener_envelope = []
    speaker_envelope = []
    for band_hz in BANDS.values():
        listener = phasors(data[0], band_hz)
        speaker = phasors(data[1], band_hz)
        listener_turns = [listener[:, turn] for turn in turns]
        speaker_turns = [speaker[:, turn] for turn in turns]
        real, surrogate = _real_and_surrogate(listener_turns, speaker_turns)
        if len(rest) >= turns.shape[1] / 2:
            resting = plv(listener[:, rest], speaker[:, rest])
        else:
            resting = np.full(real.shape, np.nan)
        interbrain.append((real, surrogate, resting))
        heard = phasors(envelopes[0], band_hz)
        spoken = phasors(envelopes[1], band_hz)
        listener_envelope.append(_with_envelope(listener_turns, heard, turns))
        speaker_envelope.append(_with_envelope(speaker_turns, spoken, turns))
    return CasePlvs(
        InterbrainPlv(*_stack_bands(interbrain)),
        EnvelopePlv(*_stack_bands(listener_envelope)),
        EnvelopePlv(*_stack_bands(speaker_envelope)),
    )


def _measure_case(
    session: SessionData, cleaned: dict[str, Cleaned], listener: str, speaker: str
) -> Case:
    dyad = session.dyad
    usable = session.usable(listener, cleaned[listener]) & session.usable(speaker, cleaned[speaker])
    whole_turns = _find_turns(session, listener, speaker, usable)
    turns = _cut_to_one_length(whole_turns)
    n_turns, n_points = turns.shape
    is_rest = np.zeros(len(usable), bool)
    for block in _blocks_with_roles(dyad, {listener: REST, speaker: REST}):
        is_rest |= block
    rest = np.flatnonzero(is_rest & usable)[:n_points]

    heard = dyad.participants[listener].heard
    spoken = dyad.participants[speaker].spoken
    envelopes = [
        session.feature(heard, "envelope"),
        session.feature([spoken] if spoken else heard, "envelope"),
    ]
    data = [cleaned[listener].data, cleaned[speaker].data]
    return Case(
        listener=listener,
        speaker=speaker,
        listener_channels=cleaned[listener].channels,
        speaker_channels=cleaned[speaker].channels,
        is_marked=has_marked_turns(dyad),
        n_turns=n_turns,
        turn_s=n_points / GRID_SFREQ,
        usable_s=sum(len(turn) for turn in whole_turns) / GRID_SFREQ,
        plvs=measure_turns(data, envelopes, turns, rest),
    )


def _has_turns(session: SessionData, listener: str, speaker: str, usable: Flags) -> bool:
    return len(_cut_to_one_length(_find_turns(session, listener, speaker, usable))) >= MIN_TURNS


def _find_turns(session: SessionData, listener: str, speaker: str, usable: Flags) -> list[Points]:
    """Returns the usable points of each turn. With no markers, the turns are equal parts."""
    if has_marked_turns(session.dyad):
        turns = _blocks_with_roles(session.dyad, {listener: LISTENER, speaker: SPEAKER})
        return [np.flatnonzero(turn & usable) for turn in turns]
    has_floor = bridge_pauses(session.speaking(speaker).own, FLOOR_PAUSE_S * GRID_SFREQ)
    has_floor &= ~session.speaking(listener).own
    return np.array_split(np.flatnonzero(has_floor & usable), N_PARTS)


def _blocks_with_roles(dyad: StudyDyad, roles: dict[str, str]) -> list[Flags]:
    """Returns a mask of points for each block, other than practice, that gives these roles."""
    return [
        dyad.mask(spans)
        for label, spans, _ in dyad.blocks
        if roles.items() <= label.roles.items() and not label.is_practice
    ]


def _cut_to_one_length(turns: list[Points]) -> Points:
    """Returns (turns, points). Chance PLV falls with length, so real and surrogate need the same.

    A turn that was skipped, or mostly lost, is left out so as not to shorten all the others.
    """
    median_length = np.median([len(turn) for turn in turns]) if turns else 0
    min_length = max(MIN_TURN_S * GRID_SFREQ, median_length / 2)
    kept = [turn for turn in turns if len(turn) >= min_length]
    length = min((len(turn) for turn in kept), default=0)
    return np.array([turn[:length] for turn in kept])


def _real_and_surrogate(a_turns: list[Phasors], b_turns: list[Phasors]) -> tuple[Floats, Floats]:
    """Returns the mean PLV within each turn, and that between every two different turns."""
    n_turns = len(a_turns)
    real = np.zeros((len(a_turns[0]), len(b_turns[0])))
    surrogate = np.zeros(real.shape)
    for a_number, a in enumerate(a_turns):
        for b_number, b in enumerate(b_turns):
            if a_number == b_number:
                real += plv(a, b)
            else:
                surrogate += plv(a, b)
    return real / n_turns, surrogate / (n_turns * (n_turns - 1))


def _with_envelope(
    data_turns: list[Phasors], envelope: Phasors, turns: Points
) -> tuple[Floats, Floats, Floats]:
    """Returns the fields of an `EnvelopePlv` for one band, each as (channels,)."""
    real, surrogate = _real_and_surrogate(data_turns, [envelope[:, turn] for turn in turns])
    within_brain = np.mean([mean_plv_within(turn) for turn in data_turns])
    return real[:, 0], surrogate[:, 0], np.full(len(real), within_brain)


def _stack_bands(by_band: list[tuple[Floats, Floats, Floats]]) -> list[Floats]:
    """Turns a tuple of arrays for each band into one array for each field, with the bands first."""
    return [np.array(field, np.float32) for field in zip(*by_band, strict=True)]
