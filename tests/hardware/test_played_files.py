import mne
import numpy as np
import pytest
import soundfile

from dyadlink.config import parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.source import Pacer, length_s
from dyadlink.hardware.registry import open_amplifier
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.signals import join
from rig.sources import true_types

COMPANIONS = (".eeg", ".vmrk", ".fdt")


def play(playback, step_s=0.37):
    pacer = Pacer(playback, start_s=1e6)
    blocks = []
    until_s = 1e6
    while not pacer.ended:
        until_s += step_s
        blocks.append(pacer.read_until(until_s))
    return join(blocks)


def session_with(folder, site="", amplifier='driver = "simulated"', second='site = "lab"'):
    text = (
        f'session.name = "x"\n[sites.lab]\n{site}\n[sites.lab.amplifiers.eeg]\n{amplifier}\n'
        f'[participants.p1]\nsite = "lab"\namplifier = "eeg"\n[participants.p2]\n{second}'
    )
    return parse_session(text, folder / "s.toml")


def test_every_vendors_recording_plays_with_mnes_values(data):
    paths = [p for folder in ("vendor", "strangers") for p in (data / folder).iterdir()]
    paths = [path for path in paths if path.suffix not in COMPANIONS]
    assert len(paths) == 12
    for path in paths:
        options = {"allow_maxshield": "yes"} if path.suffix == ".fif" else {}
        raw = mne.io.read_raw(path, verbose="error", **options)
        playback = MneFile(path)
        block = play(playback)
        channels = playback.layout.channels
        assert np.array_equal(block.data, raw.get_data().astype(playback.layout.dtype)), path
        assert abs(block.times_s - 1e6 - raw.times).max() < 1e-9
        assert [channel.name for channel in channels] == raw.ch_names
        assert [channel.type for channel in channels] == true_types(raw)
        assert {channel.name for channel in channels if channel.bad} == set(raw.info["bads"])


def test_a_companion_file_stands_for_its_recording(data):
    paths = [path for path in (data / "vendor").iterdir() if path.suffix in COMPANIONS]
    assert len(paths) == 3
    assert {path.suffix: MneFile(path).n_samples for path in paths} == {
        ".eeg": 7900,
        ".vmrk": 7900,
        ".fdt": 30_504,
    }


@pytest.mark.parametrize("content", [None, b"", b"not a recording\n" * 40])
@pytest.mark.parametrize("name", ["a.fif", "a.edf", "a.vhdr", "a.wav"])
def test_a_missing_empty_or_foreign_file_gives_one_line(tmp_path, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(DyadlinkError, match=rf"^.*{name}.*\. (Give|Correct) .*\.$"):
        (SoundFile if name == "a.wav" else MneFile)(tmp_path / name)


@pytest.mark.parametrize(("n_channels", "sfreq"), [(1025, 100), (1, 20_001)])
def test_an_amplifier_beyond_the_limits_is_refused_on_opening(tmp_path, n_channels, sfreq):
    info = mne.create_info(n_channels, sfreq, "eeg")
    raw = mne.io.RawArray(np.zeros((n_channels, 10)), info, verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    session = session_with(tmp_path, amplifier='driver = "file"\npath = "a_raw.fif"')
    with pytest.raises(
        DyadlinkError, match=r'"eeg" at lab: .* limit of 1024 channels and 20000 Hz'
    ):
        open_amplifier(session, "lab", "eeg")


def test_every_real_sound_plays_whole(data):
    paths = [path for path in (data / "speech").iterdir() if path.suffix != ".rttm"]
    assert len(paths) == 5
    for path in paths:
        expected, sfreq = soundfile.read(path, dtype="float32", always_2d=True)
        assert np.array_equal(play(SoundFile(path), 1.7).data, expected.T), path
        assert length_s(SoundFile(path)) == len(expected) / sfreq


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "ogg", "mp3"])
def test_stereo_at_44_1_khz_plays_in_pieces_as_it_decodes_in_one(tmp_path, capfd, suffix):
    path = tmp_path / f"é.{suffix}"
    soundfile.write(path, np.random.default_rng(1).normal(0, [0.1, 0.01], (150_000, 2)), 44_100)
    playback = SoundFile(path)
    assert playback.layout.sfreq == 44_100
    assert abs(play(playback).data - soundfile.read(path)[0].T).max() < 1e-6
    assert capfd.readouterr().err == ""


def test_a_sound_can_be_read_anywhere_and_is_silent_past_its_end(tmp_path):
    ramp = np.arange(20_000, dtype=np.float32) / 32_768
    soundfile.write(tmp_path / "a.wav", ramp, 8000, "FLOAT")
    playback = SoundFile(tmp_path / "a.wav")
    expected = np.pad(ramp, (0, 30_000))
    for start in (10_000, 5, 7900, 19_900, 27_800, 45_000, 300):
        assert np.array_equal(playback.read(start, start + 500)[0], expected[start : start + 500])


def test_a_site_that_joins_late_plays_from_the_sample_of_that_moment(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.arange(30_000, dtype=np.int16), 8000)
    pacer = Pacer(SoundFile(tmp_path / "a.wav"), start_s=1000.1, joined_s=1002.1)
    assert pacer.read_until(1002.0) is None
    block = pacer.read_until(1002.6)
    assert np.array_equal(block.data[0] * 32_768, np.arange(16_000, 20_000))
    assert block.times_s[0] == pytest.approx(1002.1, abs=1e-9)


def test_a_microphone_beyond_the_files_channels_is_named(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros((100, 2)), 8000)
    session = session_with(tmp_path, 'audio.file = "a.wav"', second='site = "lab"\nmicrophone = 3')
    with pytest.raises(DyadlinkError, match=r"p2 is input 3, but .* has only 2\."):
        open_microphones(session, "lab")


def test_simulated_people_speak_into_their_own_inputs(tmp_path):
    def microphones(jack):
        second = f'site = "lab"\nmicrophone = {jack}'
        session = session_with(tmp_path, "audio.simulated = true", second=second)
        return open_microphones(session, "lab").read(0, 20 * 16_000)

    apart = microphones(3)
    assert (abs(apart).max(axis=1) > 0.01).tolist() == [True, False, True]
    assert abs(np.corrcoef(apart[0], apart[2])[0, 1]) < 0.1
    assert np.array_equal(microphones(1)[0], apart[0] + apart[2])


def test_a_simulated_amplifier_has_the_rate_and_channels_that_were_asked_for(tmp_path):
    session = session_with(tmp_path, amplifier='driver = "simulated"\nsfreq = 250\nn_channels = 7')
    brain = open_amplifier(session, "lab", "eeg")
    volts = brain.read(0, 500)
    assert (brain.layout.sfreq, len(brain.layout.channels), volts.shape) == (250, 7, (7, 500))
    assert 1e-6 < volts.std() < 1e-4
