"""Builds one participant's data: their channels, through every run of the amplifier."""

from collections.abc import Callable

import mne

from dyadlink.acquisition.gaps import signal_rows
from dyadlink.acquisition.trigger_markers import trigger_channel
from dyadlink.config import Session, pick_channels
from dyadlink.config.channel_picks import delay_rows
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.amplifier import AmplifierRun
from dyadlink.export.alignment.copies import CopiedRun, Run
from dyadlink.export.alignment.recorded_samples import without_missing
from dyadlink.export.dataset.dataset import CODE_TYPES, AlignedBrain, bad_spans, electrode_positions
from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.export.dataset.triggers import Codes, find_codes
from dyadlink.signals import BRAIN_TYPES, Channel
from dyadlink.sinc import passband_hz
from dyadlink.text import quote

# More than a run can reach beyond the session's ends, by its delay and the offline fit.
MAX_UNPLACED_S = 0.05


def align_brain(
    name: str,
    runs: list[Run],
    timebase: Timebase,
    notes: list[str],
    progress: Callable[[float], None],
    place_codes: bool,
) -> AlignedBrain:
    """Returns participant `name` on the time base. Adds sentences for the user to `notes`."""
    _require_same_channels(name, runs)
    run = runs[0]
    session = run.recording.session
    channels = run.layout.channels

    # A row is a channel's index in the amplifier, and a position is its index in the export.
    timecode_row, copy_row = delay_rows(session, run.site, run.name, run.layout)
    marker_row, _ = trigger_channel(session, run.site, run.name, run.layout) or (None, None)
    rows = _exported_rows(session, name, channels, {timecode_row, marker_row, copy_row})
    code_positions = tuple(
        position
        for position, row in enumerate(rows)
        if channels[row].type in CODE_TYPES or row in (timecode_row, marker_row)
    )

    segments = [segment for one in runs for segment in one.segments(rows)]
    # The triggers go on where the signal is NaN.
    recorded = Track(segments, timebase, len(rows), code_positions)
    codes = find_codes(recorded, code_positions if place_codes else (), progress)
    with_signal = _segments_with_signal(runs, rows, {timecode_row, marker_row, copy_row})
    track = Track(with_signal, timebase, len(rows), code_positions)
    notes += _trigger_notes(name, {channels[rows[at]].name: own for at, own in codes.items()})
    if track.unplaced_s > MAX_UNPLACED_S + sum(abs(one.delay_s) for one in runs):
        notes.append(
            f"{track.unplaced_s:.2f} s of the samples of {name} are left out, because their times "
            "are outside the session or those of earlier samples. The recording still has them."
        )

    info = _info(run, rows, code_positions, copy_row, timebase.sfreq)
    line_hz = session.participants[name].cleaning.line_hz
    if not info["line_freq"] and len(line_hz) == 1:
        info["line_freq"] = line_hz[0]
    return AlignedBrain(
        site=run.site,
        amplifier=run.name,
        info=info,
        track=track,
        recorded=recorded,
        codes={position: own for position, own in codes.items() if not own.is_too_busy},
        bad_spans=bad_spans(track, [span for one in runs for span in one.unsynchronised_s]),
        timing=[one.report() for one in runs],
        summary=_summary(runs),
    )


def _summary(runs: list[Run]) -> str:
    """Says once how all the runs were timed."""
    own = [run for run in runs if isinstance(run, AmplifierRun)]
    sentences = [AmplifierRun.summary(own)] if own else []
    sentences += [run.summary() for run in runs if isinstance(run, CopiedRun)]
    return " ".join(dict.fromkeys(sentences))


def _segments_with_signal(
    runs: list[Run], rows: list[int], wired_rows: set[int | None]
) -> list[Segment]:
    """The runs' segments, less the samples in which the participant's signal is NaN or infinite."""
    channels = runs[0].layout.channels
    unwired = [position for position, row in enumerate(rows) if row not in wired_rows]
    positions = [unwired[at] for at in signal_rows([channels[rows[at]] for at in unwired])]
    return [
        part
        for run in runs
        for segment in run.segments(rows)
        for part in without_missing(segment, positions, run.not_finite)
    ]


def _require_same_channels(name: str, runs: list[Run]) -> None:
    def names_and_types(run: Run) -> list[tuple[str, str]]:
        return [(channel.name, channel.type) for channel in run.layout.channels]

    first = runs[0]
    for run in runs[1:]:
        if names_and_types(run) != names_and_types(first):
            raise DyadlinkError(
                f"The amplifier of {name} has other channels in {run.recording.path} than in "
                f"{first.recording.path}. Give the .xdf files of each to an export of its own; "
                "the two will have the same start."
            )


def _exported_rows(
    session: Session, name: str, channels: tuple[Channel, ...], wired_rows: set[int | None]
) -> list[int]:
    """The participant's own channels, bad ones too, and then the amplifier's shared channels.

    A shared channel is assigned to no participant, and is either not EEG or MEG, or is among
    `wired_rows`, which carry triggers or audio whatever their type says.
    """
    participant = session.participants[name]
    if participant.channels is None:
        return list(range(len(channels)))
    assigned = {
        row
        for other, settings in session.participants.items()
        if (settings.site, settings.amplifier) == (participant.site, participant.amplifier)
        for row in pick_channels(session, other, channels)
    }
    shared = [
        row
        for row, channel in enumerate(channels)
        if row not in assigned and (channel.type not in BRAIN_TYPES or row in wired_rows)
    ]
    return pick_channels(session, name, channels) + shared


def _info(
    run: Run, rows: list[int], code_positions: tuple[int, ...], copy_row: int | None, sfreq: float
) -> mne.Info:
    """The amplifier's `Info` for these rows, as it is after resampling to `sfreq`."""
    with mne.use_log_level("error"):
        info = mne.pick_info(run.info(), rows)
        names = info["ch_names"]
        channels = [run.layout.channels[row] for row in rows]
        info["bads"] = [name for name, channel in zip(names, channels, strict=True) if channel.bad]

        new_types = {
            names[position]: "stim"
            for position in code_positions
            if channels[position].type not in CODE_TYPES
        }
        # Many programs call every channel EEG, and a reference would spread the speech to all.
        if copy_row in rows and run.layout.channels[copy_row].type in BRAIN_TYPES:
            new_types.setdefault(names[rows.index(copy_row)], "misc")
        info.set_channel_types(new_types, on_unit_change="ignore")
        for position in code_positions:  # any other factor would round the codes
            info["chs"][position].update(cal=1.0, range=1.0)

        with info._unlock():  # MNE sets these only while it resamples data that are in memory
            if sfreq != run.layout.sfreq:
                info["lowpass"] = min(info["lowpass"], passband_hz(run.layout.sfreq, sfreq))
            info["sfreq"] = sfreq
        _add_montage(info)
    return info


def _add_montage(info: mne.Info) -> None:
    """MNE takes the positions of electrodes for a montage only if they are digitised points too."""
    positions = electrode_positions(info)
    if positions and not info["dig"]:
        montage = mne.channels.make_dig_montage(positions, coord_frame="head")
        with info._unlock():
            info["dig"] = montage.dig


def _trigger_notes(name: str, codes: dict[str, Codes]) -> list[str]:
    """Sentences on the trigger channels, by their names, that could not be kept exactly."""
    notes = []
    if busy := [channel for channel, own in codes.items() if own.is_too_busy]:
        notes.append(
            f"These trigger channels of {name} change too often to hold codes, and so have the "
            f"nearest recorded values: {', '.join(busy)}."
        )
    for channel, own in codes.items():
        if own.is_too_busy:
            continue
        where = f"On channel {quote(channel)} of {name}"
        if own.lost:
            notes.append(
                f"{where}, {own.lost} changes are lost, because they come faster than the "
                "exported samples. Give a higher --sfreq to keep them."
            )
        if own.moved:
            notes.append(
                f"{where}, {own.moved} codes begin up to {own.latest} samples late, to stay "
                "apart from those before. Give a higher --sfreq to keep their times."
            )
    return notes
