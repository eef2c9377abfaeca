"""Builds one aligned data set from the recordings of a session."""

from dataclasses import replace
from functools import partial

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.amplifier import AmplifierRun
from dyadlink.export.alignment.brains import align_brain
from dyadlink.export.alignment.clock import RunClock, start_in_utc
from dyadlink.export.alignment.copies import Run, copied_runs
from dyadlink.export.alignment.signal_quality import assess_signals, with_quality
from dyadlink.export.alignment.sounds import align_sounds
from dyadlink.export.assessing.session import assess_recordings
from dyadlink.export.dataset.dataset import AlignedMarker, Dataset, SourceRun
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.export.progress import Progress, ignore_progress
from dyadlink.recording.events import Calibrated
from dyadlink.recording.merge import absences, merge_markers
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import SessionMarker
from dyadlink.text import quote


def align(
    recordings: list[SiteRecording],
    sfreq: float | None = None,
    progress: Progress = ignore_progress,
    place_codes: bool = True,
) -> Dataset:
    """Fits the recordings' clocks offline, puts their data on one time base, and assesses them.

    Time 0 is the session's start, whichever sites are given, and the end is the last stop. `sfreq`
    defaults to that of the fastest amplifier. `place_codes` finds the trigger codes and places them
    on the new samples, which a caller that reads only the recorded samples does not need.
    """
    clocks = [RunClock(recording) for recording in in_order(recordings)]
    notes = [note for clock in clocks for note in _run_notes(clock)]
    notes += absences(recordings)

    runs_by_participant = _runs_by_participant(clocks, notes, progress)
    runs = [run for own in runs_by_participant.values() for run in own]
    if not runs:
        raise DyadlinkError(
            "These recordings hold no participant's EEG or MEG. Give the folder of a site that "
            "has an amplifier."
        )

    started = clocks[0].recording.started
    stops_s = [clock.recording.stop_s for clock in clocks]
    stops_s += [run.stop_s for run in runs if not run.recording.was_closed]
    seconds = max(stops_s) - started.start_s
    fastest_sfreq = max(run.layout.sfreq for run in runs)
    timebase = _timebase(started.start_s, seconds, sfreq or fastest_sfreq)

    brains = {}
    for name, own_runs in runs_by_participant.items():
        reading = partial(progress, f"Reading {name}")
        brains[name] = align_brain(name, own_runs, timebase, notes, reading, place_codes)
    sounds = align_sounds(clocks, started.start_s, seconds, notes)
    dataset = Dataset(
        name=started.name,
        session_id=started.session_id,
        timebase=timebase,
        utc=start_in_utc(clocks),
        brains=brains,
        sounds=sounds,
        markers=_align_markers(clocks, runs, started.start_s),
        notes=list(dict.fromkeys(notes)),
        sources=[_source(clock.recording) for clock in clocks],
    )
    in_use = [clock.recording for clock in clocks]
    # The verdict is made at the default rate, so that it is the same whichever one is asked for.
    default = _timebase(started.start_s, seconds, fastest_sfreq)
    if default.sfreq != timebase.sfreq:
        brains = {
            name: align_brain(name, own_runs, default, [], lambda _: None, place_codes=False)
            for name, own_runs in runs_by_participant.items()
        }
    assessing = partial(progress, "Assessing the signals")
    quality = assess_signals(in_use, brains, sounds, default.seconds, assessing)
    dataset = with_quality(dataset, in_use[0].session, quality)
    return replace(dataset, assessment=assess_recordings(clocks, quality, default.seconds))


def in_order(recordings: list[SiteRecording]) -> list[SiteRecording]:
    """Sorts by the session file's sites, then by time. Of two copies of a run, keeps the longer."""
    sites = list(recordings[0].session.sites)
    by_run = {}
    for recording in sorted(recordings, key=lambda recording: recording.n_bytes):
        rank = sites.index(recording.site) if recording.site in sites else len(sites)
        by_run[rank, recording.site, recording.started.joined_s] = recording
    return [by_run[key] for key in sorted(by_run)]


def _timebase(start_s: float, seconds: float, sfreq: float) -> Timebase:
    """FIF keeps the sampling rate in 32 bits, and the samples must be where that says."""
    return Timebase.spanning(start_s, seconds, float(np.float32(sfreq)))


def _source(recording: SiteRecording) -> SourceRun:
    calibration = next((event for _, event in recording.events(Calibrated)), None)
    started = recording.started
    return SourceRun(
        recording.path.name, started.site, started.session_file, recording.versions, calibration
    )


def _run_notes(clock: RunClock) -> list[str]:
    """Sentences for the user on one run's file and clock."""
    site = clock.recording.site
    reference = clock.recording.session.reference
    notes = list(clock.recording.notes)
    if seconds := sum(until_s - since_s for since_s, until_s in clock.unsynchronised_s):
        notes.append(
            f"For {seconds:.1f} s the clock at {site} was not checked against {reference}'s. What "
            "its devices recorded then is annotated BAD_unsynchronised."
        )
    if taken := clock.taken_back:
        notes.append(
            f"{site} came back with another clock, and took session time from {taken.site}. The "
            "sites agree as well as ever, but an interval across the gap has an error bound of "
            f"{1000 * taken.bound_s:.2f} ms."
        )
    for slip_s in clock.slips_s():
        notes.append(
            f"By the clock at {site}, session time slipped by {1000 * slip_s:+.2f} ms while "
            f"{reference} was restarted."
        )
    return notes


def _runs_by_participant(
    clocks: list[RunClock], notes: list[str], progress: Progress
) -> dict[str, list[Run]]:
    """The runs of each participant's amplifier, in the session file's order. Adds to `notes`."""
    runs = _recorded_runs(clocks, notes, progress)
    recordings = [clock.recording for clock in clocks]
    given_sites = {recording.site for recording in recordings}
    participants = recordings[0].session.participants
    for name, participant in participants.items():
        if participant.amplifier is None or name in runs:
            continue
        if copies := copied_runs(recordings, participant.site, participant.amplifier):
            runs[name] = [*copies]
            notes += [note for copy in copies for note in copy.notes]
        elif participant.site in given_sites:
            notes.append(f"{name} is left out: their amplifier recorded nothing.")
        else:
            notes.append(f"{name} is left out: give the recording of {participant.site} too.")
    return {name: runs[name] for name in [*participants, *runs] if name in runs}


def _recorded_runs(
    clocks: list[RunClock], notes: list[str], progress: Progress
) -> dict[str, list[Run]]:
    """The runs in the sites' own recordings. Participants who share an amplifier share its runs."""
    runs: dict[str, list[Run]] = {}
    for clock in clocks:
        recording = clock.recording
        site = recording.site
        for amplifier in recording.session.sites[site].amplifiers:
            names = [
                name
                for name, participant in recording.session.participants.items()
                if (participant.site, participant.amplifier) == (site, amplifier)
            ]
            number = recording.amplifier(amplifier)
            if not names:
                notes.append(
                    f"Amplifier {quote(amplifier)} at {site} is not assigned to a participant, "
                    "and is left out."
                )
            elif number and recording.count(number):
                timing = partial(progress, f"Timing {quote(amplifier)} at {site}")
                timing(0)
                run = AmplifierRun(clock, amplifier, number, timing)
                notes += run.notes
                for name in names:
                    runs.setdefault(name, []).append(run)
    return runs


def _align_markers(clocks: list[RunClock], runs: list[Run], start_s: float) -> list[AlignedMarker]:
    markers = []
    for marker in merge_markers(clock.recording.markers() for clock in clocks):
        onset_s = _offline_time_s(marker, clocks, runs) - start_s
        markers.append(AlignedMarker(onset_s, marker.text, marker.site, marker.source))
    return sorted(markers, key=lambda marker: marker.onset_s)


def _offline_time_s(marker: SessionMarker, clocks: list[RunClock], runs: list[Run]) -> float:
    """A marker's session time by the offline fits, in place of its site's live estimate."""
    # A marker from an LSL stream has a fingerprint, whatever that stream is named.
    if not marker.fingerprint:
        if marker.source == "simulation":  # it keeps session time
            return marker.time_s
        # An amplifier's marker moves with its samples, by their fitted clock and their delay.
        for run in runs:
            if (run.site, run.name) == (marker.site, marker.source):
                time_s = run.marker_s(marker.time_s)
                if time_s is not None:
                    return time_s
    for clock in clocks:
        recording = clock.recording
        is_during_run = recording.started.joined_s <= marker.time_s <= recording.stop_s
        if recording.site == marker.site and is_during_run:
            local_s = recording.to_local(np.array([marker.time_s]))
            return float(clock.to_session(local_s)[0])
    return marker.time_s  # outside a run, nothing says what its site's estimate was
