"""One participant of the data set: their channels, through every run of their amplifier."""

from collections.abc import Callable

import mne
import numpy as np

from dyadlink.acquisition.trigger_markers import trigger_channel
from dyadlink.config import Session, pick_channels
from dyadlink.config.channel_picks import delay_rows
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.copies import Run
from dyadlink.export.dataset.dataset import CODE_TYPES, AlignedBrain, bad_spans
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.export.dataset.triggers import Codes, find_codes
from dyadlink.signals import BRAIN_TYPES, Channel
from dyadlink.sinc import passband_hz
from dyadlink.text import quote

# More than a run can reach beyond the session's ends, by its delay and by hindsight.
MAX_UNPLACED_S = 0.05


def align_brain(
    name: str,
    runs: list[Run],
    timebase: Timebase,
    notes: list[str],
    progress: Callable[[float], None],
    place_codes: bool,
) -> AlignedBrain:
    """Adds to `notes` what the user must know."""
    _check_channels(name, runs)
    session = runs[0].recording.session
    channels = runs[0].layout.channels
    site = runs[0].site
    amplifier = runs[0].name
    trigger, copy = delay_rows(session, site, amplifier, runs[0].layout)
    marking, _ = trigger_channel(session, site, amplifier, runs[0].layout) or (None, None)
    rows = _rows(session, name, channels, {trigger, marking, copy})
    held = tuple(
        at
        for at, row in enumerate(rows)
        if channels[row].type in CODE_TYPES or row in (trigger, marking)
    )
    track = Track([s for run in runs for s in run.segments(rows)], timebase, len(rows), held)
    codes = find_codes(track, held if place_codes else (), progress)
    notes += _trigger_notes(name, {channels[rows[at]].name: line for at, line in codes.items()})
    if track.unplaced_s > MAX_UNPLACED_S + sum(abs(run.delay_s) for run in runs):
        notes.append(
            f"{track.unplaced_s:.2f} s of the samples of {name} are left out, because their times "
            "are outside the session or those of earlier samples. The recording still has them."
        )
    info = _info(runs[0], rows, held, copy, timebase.sfreq)
    if not info["line_freq"] and len(line_hz := session.participants[name].cleaning.line_hz) == 1:
        info["line_freq"] = line_hz[0]
    return AlignedBrain(
        site,
        amplifier,
        info,
        track,
        {at: line for at, line in codes.items() if not line.is_too_busy},
        bad_spans(track, [span for run in runs for span in run.doubted_s]),
        [run.report() for run in runs],
        " ".join(dict.fromkeys(run.summary() for run in runs)),
    )


def _check_channels(name: str, runs: list[Run]) -> None:
    first = runs[0]
    for run in runs[1:]:
        kinds = ([(c.name, c.type) for c in one.layout.channels] for one in (first, run))
        if next(kinds) != next(kinds):
            raise DyadlinkError(
                f"The amplifier of {name} has other channels in {run.recording.path} than in "
                f"{first.recording.path}. Give the .xdf files of each to an export of its own; "
                "the two will have the same start."
            )


def _rows(
    session: Session, name: str, channels: tuple[Channel, ...], wired: set[int | None]
) -> list[int]:
    """Their own channels, bad ones too, and the amplifier's that are no brain's and nobody's."""
    participant = session.participants[name]
    if participant.channels is None:
        return list(range(len(channels)))
    taken = {
        row
        for other, settings in session.participants.items()
        if (settings.site, settings.amplifier) == (participant.site, participant.amplifier)
        for row in pick_channels(session, other, channels)
    }
    shared = [
        row
        for row, channel in enumerate(channels)
        if row not in taken and (channel.type not in BRAIN_TYPES or row in wired)
    ]
    return pick_channels(session, name, channels) + shared


def _info(
    run: Run, rows: list[int], held: tuple[int, ...], copy: int | None, sfreq: float
) -> mne.Info:
    with mne.use_log_level("error"):
        info = mne.pick_info(run.info(), rows)
        names = info["ch_names"]
        channels = [run.layout.channels[row] for row in rows]
        info["bads"] = [name for name, c in zip(names, channels, strict=True) if c.bad]
        types = {names[at]: "stim" for at in held if channels[at].type not in CODE_TYPES}
        # Many programs call every channel EEG, and a reference would spread the speech to all.
        if copy in rows and run.layout.channels[copy].type in BRAIN_TYPES:
            types.setdefault(names[rows.index(copy)], "misc")
        info.set_channel_types(types, on_unit_change="ignore")
        for at in held:  # any other factor would round the codes
            info["chs"][at].update(cal=1.0, range=1.0)
        with info._unlock():  # MNE sets these only while it resamples data that are in memory
            if sfreq != run.layout.sfreq:
                info["lowpass"] = min(info["lowpass"], passband_hz(run.layout.sfreq, sfreq))
            info["sfreq"] = sfreq
        _add_montage(info)
    return info


def _add_montage(info: mne.Info) -> None:
    """MNE takes the positions of electrodes for a montage only if they are digitised points too."""
    positions = {
        entry["ch_name"]: entry["loc"][:3].copy()
        for entry, kind in zip(info["chs"], info.get_channel_types(), strict=True)
        if kind == "eeg" and np.isfinite(entry["loc"][:3]).all() and entry["loc"][:3].any()
    }
    if positions and not info["dig"]:
        montage = mne.channels.make_dig_montage(positions, coord_frame="head")
        with info._unlock():
            info["dig"] = montage.dig


def _trigger_notes(name: str, codes: dict[str, Codes]) -> list[str]:
    notes = []
    if busy := [channel for channel, line in codes.items() if line.is_too_busy]:
        notes.append(
            f"These trigger channels of {name} change too often to hold codes, and so have the "
            f"nearest recorded values: {', '.join(busy)}."
        )
    for channel, line in codes.items():
        where = f"On channel {quote(channel)} of {name}"
        if line.lost and channel not in busy:
            notes.append(
                f"{where}, {line.lost} changes are lost, because they come faster than the "
                "exported samples. Give a higher --sfreq to keep them."
            )
        if line.moved and channel not in busy:
            notes.append(
                f"{where}, {line.moved} codes begin up to {line.latest} samples late, to stay "
                "apart from those before. Give a higher --sfreq to keep their times."
            )
    return notes
