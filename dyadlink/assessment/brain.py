"""Assesses one participant's EEG or MEG, from raw chunks."""

import statistics
from collections import deque
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from dyadlink.assessment.amplifier_noise import MANY_CHANNELS
from dyadlink.assessment.amplitude import AmplitudeLog
from dyadlink.assessment.assessor import MIN_SHARE, NAN_PERSISTENCE, SignalAssessor
from dyadlink.assessment.bridges import EVERY_S, BridgeFinder
from dyadlink.assessment.channels import RAILING_SHARE, ChannelRules, ChannelVerdicts
from dyadlink.assessment.duplicates import COMPARED_CHANNELS, DuplicateFinder
from dyadlink.assessment.impossible import PossibleValues
from dyadlink.assessment.noisy_channels import USUAL_EEG_V, is_white_cap
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.assessment.seconds import SignalSecond
from dyadlink.assessment.stretch_log import Persistence, StretchLog
from dyadlink.channel_names import typed_by_name
from dyadlink.signals import BRAIN_TYPES, Channel, Floats, Phasors

# A movement or a swallow is over in a few seconds, and is for the cleaning to deal with.
PERSISTENCES = {
    Reason.NAN: Persistence(),
    Reason.FLAT: Persistence(least_s=3, pause_s=0, hold_s=2, recurring_s=3),
    Reason.RAILING: Persistence(least_s=1, pause_s=0, hold_s=2),
    Reason.MAINS: Persistence(least_s=3, pause_s=0, hold_s=2, recurring_s=6),
    Reason.LOOSE: Persistence(least_s=5, pause_s=1, hold_s=3, recurring_s=10),
    Reason.UNIFORM: Persistence(least_s=5, pause_s=0, hold_s=2, recurring_s=5),
}
# No channel changes at all for this long: the amplifier sends zeros, or repeats its last sample.
FROZEN_S = 0.25
# A coarse converter holds one channel's value for less than this.
BRIEFLY_FROZEN_S = 0.06
# Times from that up to `FROZEN_S` count if they recur, and are this long together.
RECURRING_FROZEN_S = 0.5
# `MANY_CHANNELS` that are live never all stand still even this long, and a lost packet that was
# filled in does. A source that repeats each sample to raise its rate holds it for fewer samples.
FILLED_S = 0.015
FILLED_SAMPLES = 4
# A cap that comes off or loses its ground changes in all channels at once, so its median channel is
# compared with its own past: the median of its latest good seconds, once there are enough.
CAP_LOOSE_RATIO = 10.0
USUAL_S = 120
MIN_USUAL_S = 5
# A cap that falls to this share of its past, and to white noise, has only the amplifier's.
CAP_FADED_RATIO = 0.5
# A head gives no median EEG channel with an RMS in this range. Beyond it, the unit is wrong.
NO_EEG_V = (200e-6, 1e-3)
# EEG is uniform if, once the channels' mean is regressed out, the median channel has less RMS than
# both of these. That is an amplifier's own noise; no reference leaves so little of a head's EEG.
UNIFORM_V = 1e-6
UNIFORM_SHARE = 0.03


class BrainAssessor(SignalAssessor):
    """Finds bad channels, and the stretches in which more than half of them are bad.

    Of `channels` it assesses the EEG and MEG that are not known to be bad. `sfreq` is nominal.
    """

    def __init__(
        self,
        participant: str,
        channels: Sequence[Channel],
        sfreq: float,
        duplicates: DuplicateFinder | None = None,
    ) -> None:
        rows = _assessed_rows(channels)
        super().__init__(participant, SignalKind.BRAIN, sfreq, len(rows), duplicates)
        self._picks = slice(None) if len(rows) == len(channels) else rows  # a slice does not copy
        self._names = [channels[row].name for row in rows]
        self._rules = ChannelRules([channels[row] for row in rows], sfreq)
        self._nan = self._new_log(Reason.NAN, NAN_PERSISTENCE)
        self._possible = PossibleValues([channels[row] for row in rows])
        is_many = len(rows) >= MANY_CHANNELS
        briefest_s = max(FILLED_S if is_many else BRIEFLY_FROZEN_S, (FILLED_SAMPLES + 0.5) / sfreq)
        self._frozen_s = min(FROZEN_S, briefest_s)
        frozen = Persistence(least_s=FROZEN_S, recurring_s=RECURRING_FROZEN_S)
        if is_many:
            frozen = Persistence(least_s=self._frozen_s)
        self._frozen = self._new_log(Reason.FLAT, frozen)
        self._cap = self._new_logs(PERSISTENCES)
        self._usual_rms: deque[float] = deque(maxlen=USUAL_S)
        self._amplitudes = AmplitudeLog()
        self._bridges = BridgeFinder()

    def push(self, data: Floats, start_s: float) -> None:
        """Takes raw (channels, samples) in SI units with no gap, and the first sample's time."""
        self._push(data[self._picks], start_s)

    def quality(self, until_s: float) -> SignalQuality:
        odd_amplitudes = self._amplitudes.odd_amplitudes(until_s)
        quality = super().quality(until_s)
        return replace(quality, odd_amplitudes=odd_amplitudes, bridged=self._bridges.bridged())

    def _judge(self, second: SignalSecond) -> None:
        if not self._names:
            return
        data = self._without_nan(second)
        # Where the amplifier freezes or thaws, every channel would seem to be at a rail.
        frozen_s = self._log_frozen(second)
        is_frozen = frozen_s >= RAILING_SHARE
        is_looped = self._log_looped(second) >= MIN_SHARE
        if is_frozen or is_looped or data.shape[1] < max(2, MIN_SHARE * second.sfreq):
            return
        verdicts = self._rules.judge(data)
        span_s = (float(second.number), second.number + 1.0)
        if reason := self._cap_reason(verdicts):
            _log_second(self._cap[reason], span_s, verdicts, slice(None))
            return
        if not frozen_s:  # zeros amid an electrode's offset are a step of any size
            self._amplitudes.add(second.number, verdicts.median_rms)
        for reason, flags in verdicts.flags.items():
            for row in np.flatnonzero(flags).tolist():
                log = self._channel_log(self._names[row], reason)
                _log_second(log, span_s, verdicts, slice(row, row + 1))
        self._look_for_copies(second.number, verdicts)

    def _look_for_copies(self, second: int, verdicts: ChannelVerdicts) -> None:
        """Of the good channels only: hum or a constant has one spectrum in anybody's channel."""
        is_bad = np.any(list(verdicts.flags.values()), axis=0)
        eeg = self._rules.rows_by_type.get("eeg", np.zeros(0, int))
        eeg = eeg[~is_bad[eeg]]
        bipolar = abs(np.diff(verdicts.band[eeg[: COMPARED_CHANNELS + 1]], axis=0))
        magnitudes = abs(verdicts.band[~is_bad])
        self._duplicates.add(self.kind, self.participant, second, magnitudes, bipolar)
        if second % EVERY_S == 0:
            self._bridges.add([self._names[row] for row in eeg.tolist()], verdicts.band[eeg])

    def _without_nan(self, second: SignalSecond) -> Floats:
        """Logs the samples that are no numbers in most channels, and returns the others."""
        data = self._possible.or_nan(second.data)
        is_finite = np.isfinite(data)
        if is_finite.all():
            return data
        is_nan = 2 * np.count_nonzero(is_finite, axis=0) < len(is_finite)
        for span_s in second.spans_s(is_nan):
            self._nan.add(*span_s)
        return data[:, ~is_nan]

    def _log_frozen(self, second: SignalSecond) -> float:
        """Logs the times in which no channel changes, and returns their seconds."""
        data = second.data
        is_held = (data[:, 1:] == data[:, :-1]).all(axis=0) & np.isfinite(data[0, 1:])
        spans_s = second.spans_s(
            np.append(is_held, False) | np.append(False, is_held), self._frozen_s
        )
        for span_s in spans_s:
            self._frozen.add(*span_s)
        return sum(stop_s - start_s for start_s, stop_s in spans_s)

    def _cap_reason(self, verdicts: ChannelVerdicts) -> Reason | None:
        """Why this second is bad as a whole, if it is."""
        is_bad = np.any(list(verdicts.flags.values()), axis=0)
        if 2 * np.count_nonzero(is_bad) > len(is_bad):
            return max(verdicts.flags, key=lambda reason: np.count_nonzero(verdicts.flags[reason]))
        kind, rows = max(self._rules.rows_by_type.items(), key=lambda item: len(item[1]))
        # The lower median: half of the channels, however noisy, are not the whole cap.
        rms = float(np.sort(verdicts.band_rms[rows])[(len(rows) - 1) // 2])
        if kind == "eeg" and NO_EEG_V[0] < rms < NO_EEG_V[1]:
            return Reason.LOOSE
        if kind == "eeg" and len(rows) >= MANY_CHANNELS and _is_uniform(verdicts.band[rows], rms):
            return Reason.UNIFORM
        if reason := self._change_reason(kind, rms, verdicts.band[rows]):
            return reason
        self._usual_rms.append(rms)
        return None

    def _change_reason(self, kind: str, rms: float, band: Phasors) -> Reason | None:
        """Compares the median RMS of a type's (channels, bins) spectrum with the cap's past."""
        if len(self._usual_rms) < MIN_USUAL_S:
            return None
        usual_rms = statistics.median(self._usual_rms)
        if rms > CAP_LOOSE_RATIO * usual_rms and (kind != "eeg" or rms >= USUAL_EEG_V):
            return Reason.LOOSE
        has_faded = kind == "eeg" and rms < CAP_FADED_RATIO * usual_rms
        if has_faded and len(band) >= MANY_CHANNELS and is_white_cap(band):
            return Reason.FLAT
        return None

    def _channel_log(self, name: str, reason: Reason) -> StretchLog:
        if (name, reason) not in self._channel_logs:
            self._channel_logs[name, reason] = StretchLog(reason, PERSISTENCES[reason])
        return self._channel_logs[name, reason]


def _log_second(
    log: StretchLog, span_s: tuple[float, float], verdicts: ChannelVerdicts, rows: slice
) -> None:
    """Adds a second in which the channels in `rows` are bad."""
    log.add(*span_s, may_recur=verdicts.is_doubtful[rows].mean() <= 0.5)
    if log.reason is Reason.FLAT and verdicts.is_zeroed[rows].any():
        log.count([span_s])


def _is_uniform(band: Phasors, median_rms: float) -> bool:
    """Takes the (channels, bins) spectrum of EEG."""
    common = band.mean(axis=0)
    power = np.vdot(common, common).real
    if not power:
        return False
    gains = (band @ common.conj()).real / power
    own_rms = np.linalg.norm(band - np.outer(gains, common), axis=1)
    return bool(np.median(own_rms) < min(UNIFORM_V, UNIFORM_SHARE * median_rms))


def _assessed_rows(channels: Sequence[Channel]) -> list[int]:
    """The good EEG and MEG, less those whose name says that they are something else.

    A source that types or names all its channels otherwise is assessed by those that it has.
    """
    rows = [row for row, one in enumerate(channels) if one.type in BRAIN_TYPES]
    typed = typed_by_name(channels)
    on_the_head = [row for row in rows if typed[row].type in BRAIN_TYPES]
    others = [row for row, one in enumerate(channels) if one.type not in ("stim", "syst")]
    return [row for row in on_the_head or rows or others if not channels[row].bad]
