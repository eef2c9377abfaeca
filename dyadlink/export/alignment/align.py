"""From the recordings of one session to one aligned data set."""

from functools import partial

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.amplifier import AmplifierRun
from dyadlink.export.alignment.brains import align_brain
from dyadlink.export.alignment.clock import RunClock, start_in_utc
from dyadlink.export.alignment.copies import Run, copied_runs
from dyadlink.export.alignment.sounds import align_sounds
from dyadlink.export.dataset.dataset import AlignedMarker, Dataset, SourceRun
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.export.progress import Progress
from dyadlink.recording.events import Calibrated
from dyadlink.recording.merge import absences, merge_markers
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import SessionMarker
from dyadlink.text import quote


def align(
    recordings: list[SiteRecording],
    sfreq: float | None = None,
    progress: Progress = lambda *_: None,
    place_codes: bool = True,
) -> Dataset:
    """Time 0 is the session's start, whichever sites are given, and the end is the last stop.

    Whoever reads only the recorded samples has no need to `place_codes` among the new ones.
    """
    clocks = [RunClock(recording) for recording in _in_order(recordings)]
    notes = [note for clock in clocks for note in _run_notes(clock)] + absences(recordings)
    runs = _amplifier_runs(clocks, notes, progress)
    every_run = [run for own in runs.values() for run in own]
    if not every_run:
        raise DyadlinkError(
            "These recordings hold no participant's EEG or MEG. Give the folder of a site that "
            "has an amplifier."
        )
    started = clocks[0].recording.started
    stops_s = [clock.recording.stop_s for clock in clocks]
    stops_s += [run.stop_s for run in every_run if not run.recording.was_closed]
    # FIF keeps the rate in 32 bits, and the samples must be where that says.
    sfreq = float(np.float32(sfreq or max(run.layout.sfreq for run in every_run)))
    seconds = max(stops_s) - started.start_s
    timebase = Timebase.spanning(started.start_s, seconds, sfreq)
    brains = {
        name: align_brain(
            name, own, timebase, notes, partial(progress, f"Reading {name}"), place_codes
        )
        for name, own in runs.items()
    }
    sounds = align_sounds(clocks, started.start_s, seconds, notes)
    markers = [
        AlignedMarker(_time_s(marker, clocks, every_run) - started.start_s, *_words(marker))
        for marker in merge_markers(clock.recording.markers() for clock in clocks)
    ]
    markers.sort(key=lambda marker: marker.onset_s)
    utc = start_in_utc(clocks)
    notes = list(dict.fromkeys(notes))
    sources = [_source(clock.recording) for clock in clocks]
    return Dataset(
        started.name, started.session_id, timebase, utc, brains, sounds, markers, notes, sources
    )


def _source(recording: SiteRecording) -> SourceRun:
    calibration = next((event for _, event in recording.events(Calibrated)), None)
    started = recording.started
    return SourceRun(
        recording.path.name, started.site, started.session_file, recording.versions, calibration
    )


def _in_order(recordings: list[SiteRecording]) -> list[SiteRecording]:
    """By the session file's sites, then by time. Of two copies of one run, the longer."""
    sites = list(recordings[0].session.sites)
    runs = {
        (sites.index(r.site) if r.site in sites else len(sites), r.site, r.started.joined_s): r
        for r in sorted(recordings, key=lambda recording: recording.path.stat().st_size)
    }
    return [runs[key] for key in sorted(runs)]


def _run_notes(clock: RunClock) -> list[str]:
    recording = clock.recording
    notes = list(clock.recording.notes)
    if seconds := sum(until_s - since_s for since_s, until_s in clock.unsynchronised_s):
        notes.append(
            f"For {seconds:.1f} s the clock at {recording.site} was not checked against "
            f"{recording.session.reference}'s. What its devices recorded then is annotated "
            "BAD_unsynchronised."
        )
    if taken := clock.taken_back:
        notes.append(
            f"{recording.site} came back with another clock, and took session time from "
            f"{taken.site}. The sites agree as well as ever, but an interval across the gap is "
            f"sure only to {1000 * taken.bound_s:.2f} ms."
        )
    notes += [
        f"By the clock at {recording.site}, session time slipped by {1000 * slip_s:+.2f} ms while "
        f"{recording.session.reference} was restarted."
        for slip_s in clock.slips_s()
    ]
    return notes


def _amplifier_runs(
    clocks: list[RunClock], notes: list[str], progress: Progress
) -> dict[str, list[Run]]:
    """By participant. Those who share an amplifier share its runs."""
    runs: dict[str, list[Run]] = {}
    for clock in clocks:
        recording = clock.recording
        site = clock.recording.site
        people = recording.session.participants.items()
        for amplifier in recording.session.sites[site].amplifiers:
            names = [name for name, p in people if (p.site, p.amplifier) == (site, amplifier)]
            number = recording.amplifier(amplifier)
            if not names:
                notes.append(f"Amplifier {quote(amplifier)} at {site} is nobody's, and left out.")
            elif number and recording.count(number):
                timing = partial(progress, f"Timing {quote(amplifier)} at {site}")
                timing(0)
                run = AmplifierRun(clock, amplifier, number, timing)
                notes += run.notes
                runs |= {name: [*runs.get(name, []), run] for name in names}
    recordings = [clock.recording for clock in clocks]
    given = {recording.site for recording in recordings}
    participants = clocks[0].recording.session.participants
    for name, participant in participants.items():
        if participant.amplifier is None or name in runs:
            continue
        if copies := copied_runs(recordings, participant.site, participant.amplifier):
            runs[name] = [*copies]
            notes += [note for copy in copies for note in copy.notes]
        else:
            notes.append(
                f"{name} is left out: their amplifier recorded nothing."
                if participant.site in given
                else f"{name} is left out: give the recording of {participant.site} too."
            )
    return {name: runs[name] for name in [*participants, *runs] if name in runs}


def _time_s(marker: SessionMarker, clocks: list[RunClock], runs: list[Run]) -> float:
    """A marker was timed by its own site's live estimate, on which hindsight can improve."""
    # The simulation keeps session time. An LSL stream of that name has fingerprints.
    if marker.source == "simulation" and not marker.fingerprint:
        return marker.time_s
    # An amplifier's marker moves with its samples, by their fitted clock and their delay.
    for amplifier in [] if marker.fingerprint else runs:
        is_its = (amplifier.site, amplifier.name) == (marker.site, marker.source)
        if is_its and (time_s := amplifier.marker_s(marker.time_s)) is not None:
            return time_s
    for clock in clocks:
        run = clock.recording
        # Outside a run, nothing says what its site believed.
        if run.site == marker.site and run.started.joined_s <= marker.time_s <= run.stop_s:
            return float(clock.to_session(run.to_local(np.array([marker.time_s])))[0])
    return marker.time_s


def _words(marker: SessionMarker) -> tuple[str, str, str]:
    return marker.text, marker.site, marker.source
