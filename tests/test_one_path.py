"""A live site, `replay`, `analyze` and Python read every real file alike, and as MNE does."""

from collections import deque
from types import SimpleNamespace

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.acquisition import files as playing
from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.analysis_offline.channel_info import complete_info
from dyadlink.analysis_offline.sources.files import open_voice
from dyadlink.analysis_offline.sources.listed_recording import ListedRecording
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.api.arrays import open_array_source
from dyadlink.api.whole_signals import open_signal
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.hardware.files.xdf import brain_streams
from dyadlink.hardware.files.xdf_reader import read_xdf
from dyadlink.notices import Code, Notices
from dyadlink.replaying.session_file import from_session
from dyadlink.signals import Signal, channels_of, join
from dyadlink.site import amplifiers
from dyadlink.site.triggers.input import TriggersIn
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.notices import only
from rig.sources import session_of

pytestmark = pytest.mark.slow

# So much of each file is compared.
SECONDS = 12
# The first epochs lie this far into their files.
UNTIL_EPOCHS_S = 120
START_S = 128.0
BRAIN = Signal("brain", "p")
# Each file, and for XDF which of its amplifiers. Four of one make take too long for nothing.
FILES = [
    *((f"dyad/preproc_S{number}-epo.fif", None) for number in (1, 2)),
    *((f"story/listener-{number}_raw.fif", None) for number in range(1, 9)),
    ("story/unresponsive_raw.fif", None),
    *((f"strangers/eyes-closed-{number}.edf", None) for number in (1, 2)),
    *((f"vendor/test.{suffix}", None) for suffix in ("bdf", "edf", "sqd", "vhdr")),
    ("vendor/141027_cropped_90Hz_raw.fif", None),
    ("vendor/sample_audvis_trunc_raw_sss.fif", None),
    ("vendor/test_bdf_stim_channel.bdf", None),
    ("vendor/test_elekta_3ch_raw.fif", None),
    ("vendor/test_move_anon_erm_raw.fif", None),
    ("vendor/test_raw.set", None),
    ("xdf/clock_resets.xdf", 0),
    ("xdf/minimal.xdf", 0),
    *(("xdf/dyad-example-noise.xdf", index) for index in range(2)),
    *(("xdf/four-muse-headsets.xdf", index) for index in (0, 3)),
]


def test_no_real_recording_is_left_out(data):
    suffixes = (".fif", ".edf", ".bdf", ".sqd", ".vhdr", ".set", ".xdf")
    found = {path for path in data.glob("*/*") if path.suffix in suffixes}
    without_brain_data = data / "xdf/empty_streams.xdf"
    assert found == {without_brain_data, *(data / name for name, _ in FILES)}


def on_the_grid(blocks, first_index=0):
    """(channels, points) from the session's start."""
    assert blocks[0].index <= first_index + 1
    data = np.hstack([block.data for block in blocks])
    before = np.full((len(data), max(0, blocks[0].index - first_index)), np.nan)
    return np.hstack([before, data[:, max(0, first_index - blocks[0].index) :]])


def at_a_site(session, seconds, monkeypatch):
    """The site's own amplifier, trigger input and grid, on a clock that the test advances."""
    unpublished = SimpleNamespace(push=lambda block: None)
    monkeypatch.setattr(amplifiers, "AmplifierOutlet", lambda *_: unpublished)
    recorded = []
    recorder = SimpleNamespace(
        add_event=lambda *_: None, add_samples=lambda _, block: recorded.append(block)
    )
    clock = SessionClock(is_reference=True)
    notices = Notices()
    amplifier = amplifiers.SiteAmplifier(session, "lab", "p", recorder, clock, notices)
    seconds = min(seconds, np.floor(128 * amplifier.length_s) / 128)
    clock.span = RunInterval(START_S, START_S, START_S + seconds)
    log = SimpleNamespace(tap=deque)
    triggers = TriggersIn(session, "lab", amplifier, log, recorder, clock, Notices())
    markers = []
    for now_s in np.arange(START_S, START_S + seconds + 1, 0.37):
        monkeypatch.setattr(playing, "now", lambda now_s=now_s: float(now_s))
        amplifier.feed.step()
        markers += triggers.drain()
    grid = open_site_grid(session, "lab", {"p": amplifier.layout}, [])
    blocks = [done for one in amplifier.grid_queue if one for done in grid.push_brain("p", one)]
    return SimpleNamespace(
        seconds=seconds,
        said=only(notices.drain(), Code.AMPLIFIER_READ).text,
        layout=amplifier.layout,
        samples=join(recorded).data,
        markers=[(one.time_s - START_S, one.text) for one in [*markers, *amplifier.markers]],
        grid_channels=grid.layout[BRAIN],
        grid=on_the_grid(blocks + grid.finish_brain("p"), round(128 * START_S)),
    )


def in_a_replay(session, seconds):
    source = from_session(session, seconds)
    steps = list(source.steps())
    return SimpleNamespace(
        said=only(source.notices.drain(), Code.AMPLIFIER_READ).text,
        markers=[(one.time_s, one.text) for step in steps for one in step.markers],
        grid_channels=source.layout[BRAIN],
        grid=np.hstack([hop[BRAIN] for step in steps for hop in step.hops]),
    )


def in_a_study(path, stream, seconds, sfreq, folder):
    soundfile.write(folder / "talk.wav", np.zeros(round(1000 * seconds)), 1000)
    entry = ParticipantEntry("p", path, stream=stream, offset_s=0)
    recording = ListedRecording(entry, [open_voice(folder / "talk.wav", None)], seconds, None)
    timebase = Timebase.spanning(0, seconds, sfreq)
    participant = recording.to_participant(timebase, None, [])
    markers = recording.markers() + recording.trigger_codes
    return SimpleNamespace(
        channels=channels_of(complete_info(participant, sfreq)[0]),
        guessed_montage=recording._cap.interpretation.montage,
        samples=participant.track.read(0, timebase.n_samples),
        markers=[(time_s, text) for time_s, text in markers if 0 <= time_s < seconds],
    )


def in_python(given, seconds):
    whole = open_signal(BRAIN, given, reject_by_annotation=False)
    source = open_array_source({BRAIN: whole.layout}, None, None, None)
    samples = whole.between(0, seconds)
    hops = [*source.push({BRAIN: samples}), *source.finish()]
    return SimpleNamespace(
        layout=whole.layout,
        samples=samples,
        grid_channels=source.layout[BRAIN],
        grid=np.hstack([hop[BRAIN] for hop in hops]),
    )


def assert_same_samples(ours, theirs, tolerance=0.0):
    """With the same gaps, and within a share of each channel's largest value."""
    assert abs(ours.shape[1] - theirs.shape[1]) <= 16  # a hop
    n_samples = min(ours.shape[1], theirs.shape[1])
    ours, theirs = ours[:, :n_samples], theirs[:, :n_samples]
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs))
    errors = np.nan_to_num(abs(ours - theirs)).max(axis=1)
    assert (errors <= tolerance * np.nan_to_num(abs(theirs)).max(axis=1)).all()


def assert_same_markers(ours, theirs):
    ours, theirs = (sorted((round(at, 6), text) for at, text in one) for one in (ours, theirs))
    assert [text for _, text in ours] == [text for _, text in theirs]
    np.testing.assert_allclose([at for at, _ in ours], [at for at, _ in theirs], atol=2e-6)


@pytest.mark.parametrize(("name", "index"), FILES)
def test_channels_samples_gaps_and_markers_are_the_same_in_all_four(
    data, tmp_path, monkeypatch, name, index
):
    path = data / name
    keys = {"driver": "file", "path": path}
    streams = [] if index is None else brain_streams(read_xdf(path)[0], path)
    if streams:
        keys["stream"] = streams[index].number
    session = session_of(p=keys)
    site = at_a_site(session, UNTIL_EPOCHS_S if "-epo" in name else SECONDS, monkeypatch)
    seconds = site.seconds
    assert np.isfinite(site.samples).any()

    replayed = in_a_replay(session, seconds)
    assert replayed.said == site.said
    assert replayed.grid_channels == site.grid_channels
    assert_same_samples(replayed.grid, site.grid, 1e-3)
    assert_same_markers(replayed.markers, site.markers)

    studied = in_a_study(path, keys.get("stream"), seconds, site.layout.sfreq, tmp_path)
    # Only a study needs positions, and so guesses them for EEG that has none.
    is_guessed = not any(one.loc for one in site.layout.channels if one.type == "eeg")
    for ours, theirs in zip(studied.channels, site.layout.channels, strict=True):
        assert (ours.name, ours.type, ours.bad) == (theirs.name, theirs.type, theirs.bad)
        assert ours.loc[:3] == theirs.loc[:3] or (is_guessed and ours.type == "eeg")
    assert studied.guessed_montage in site.said
    assert bool(studied.guessed_montage) == ("analyze would guess" in site.said)
    assert_same_samples(studied.samples, site.samples)
    assert_same_markers(studied.markers, site.markers)

    given = [path] if len(streams) < 2 else []  # Python names no stream
    if not streams and "-epo" not in name:
        options = {"allow_maxshield": "yes"} if path.suffix == ".fif" else {}
        raw = mne.io.read_raw(path, verbose="error", **options)
        by_mne = raw.get_data(stop=site.samples.shape[1], verbose="error")
        assert_same_samples(site.samples, by_mne, 1e-7)
        given.append(raw)
    for one in given:
        python = in_python(one, seconds)
        assert python.layout == site.layout
        assert python.grid_channels == site.grid_channels
        assert_same_samples(python.samples, site.samples)
        assert_same_samples(python.grid, site.grid, 1e-3)
