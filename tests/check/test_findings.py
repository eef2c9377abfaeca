"""What a check makes of planted and of real data."""

import threading
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import pytest

from dyadlink.check import disk
from dyadlink.check.amplifier import AmplifierCheck
from dyadlink.check.audio import evaluate_interface, evaluate_microphone
from dyadlink.check.channels import evaluate_channels
from dyadlink.check.delivery import Delivery, effective_sfreq
from dyadlink.check.findings import CheckFinding, CheckTask
from dyadlink.check.markers import evaluate_timecode
from dyadlink.config import parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.hardware.registry import AmplifierError, open_amplifier
from dyadlink.signals import BRAIN_TYPES, Channel, Layout, channels_of


def said(findings):
    return "\n".join(f"{verdict} {text}" for verdict, _, text in findings)


@pytest.mark.parametrize("chunk", [5, 50, 250])
def test_the_rate_holds_through_a_backlog_jitter_and_a_stall(chunk):
    rng = np.random.default_rng(chunk)
    counts = np.arange(chunk, 2500, chunk)
    times_s = np.maximum(counts / 512, 0.8) + rng.exponential(0.003, len(counts))
    times_s[(times_s > 2) & (times_s < 3)] = 3
    assert effective_sfreq(list(zip(counts, times_s, strict=True))) == pytest.approx(512, rel=0.003)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda at: {}, "ok Delivers 2 channels at 500.0 Hz"),
        (lambda at: {"lost": 3 * (at == 50)}, "failed It lost 3 samples"),
        (lambda at: {"problems": ["Its battery is low."]}, "failed Its battery is low."),
        (lambda at: {"times_s": (10 * at + np.arange(10)) / 520}, "failed Its timestamps do not"),
    ],
)
def test_what_a_driver_says_of_its_samples_is_evaluated(fault, words):
    delivery = Delivery(500)
    for at in range(200):
        delivery.add(Reading(np.zeros((2, 10)), **fault(at)), (at + 1) / 50)
    assert said(delivery.findings("", 2, 4.0)).startswith(words)


def real(data, name):
    raw = mne.io.read_raw(data / name, verbose="error")
    channels = channels_of(raw.info)
    picks = [at for at, channel in enumerate(channels) if channel.type in BRAIN_TYPES]
    sfreq = raw.info["sfreq"]
    return [channels[at] for at in picks], raw.get_data(picks, 0, round(4 * sfreq)), sfreq


@pytest.mark.parametrize(
    "name",
    [
        "strangers/eyes-closed-1.edf",
        "story/listener-1_raw.fif",
        "vendor/test.sqd",
        "vendor/test_elekta_3ch_raw.fif",
    ],
)
def test_real_recordings_pass_and_fail_once_they_are_out_of_scale(data, name):
    channels, samples, sfreq = real(data, name)
    assert "failed" not in said(evaluate_channels("", channels, samples, sfreq, ""))
    for scale in (1e-3, 1e4):
        assert "is plausible" in said(evaluate_channels("", channels, scale * samples, sfreq, ""))


def test_of_366_real_channels_the_one_that_mne_knows_as_bad_is_flat(data):
    findings = evaluate_channels("", *real(data, "vendor/sample_audvis_trunc_raw_sss.fif"), "")
    assert [f.text.partition(".")[0] for f in findings if f.verdict != "ok"] == ["Flat: EEG 053"]


def test_hum_a_rail_and_no_numbers_are_named_but_a_blink_and_an_offset_are_not(data):
    channels, samples, sfreq = real(data, "strangers/eyes-closed-2.edf")
    samples[0, 1000:1300] += 400e-6 * np.hanning(300)
    samples[1] += 0.03 + 300e-6 * np.arange(4000) / 4000
    samples[2] += 300e-6 * np.sin(2 * np.pi * 50 * np.arange(4000) / sfreq)
    samples[3], samples[4] = 0.262, np.nan
    text = said(evaluate_channels("", channels, samples, sfreq, ""))
    assert f"Noisy: {channels[2].name}." in text
    assert f"Flat: {channels[3].name} and {channels[4].name}." in text


def test_a_quiet_room_is_a_warning_and_an_offset_is_no_sound():
    noise = np.random.default_rng(0).normal(size=48_000)
    assert evaluate_microphone("p1", 1, 1e-3 * noise, 48_000).verdict == "warning"
    assert "is silent" in evaluate_microphone("p1", 1, np.full(48_000, 0.1), 48_000).text


@pytest.mark.parametrize(
    ("sfreq", "now_s", "words"),
    [(48_000, 5, "runs at 48000 Hz"), (44_100, 5, "about 44100"), (48_000, 9, "not keep running")],
)
def test_an_interface_is_evaluated_by_its_callbacks_despite_a_stall(sfreq, now_s, words):
    cycles = [(at * 128 / sfreq + (at > 700), 128) for at in range(1400)]
    assert words in evaluate_interface("It", cycles, 48_000, now_s).text


@pytest.mark.parametrize(
    ("codes", "given", "words"),
    [
        ([64, 128], 7, "ok The box's pulse reached bit 7"),
        ([64, 128 - 2**15], None, "ok"),
        ([32, 64], 7, "failed No pulse"),
        ([32, 64], None, "warning No pulse"),
        ([], None, "failed No pulse"),
        ([128, 255], 7, "failed Something besides"),
    ],
)
def test_the_timecodes_bit_must_show_the_one_pulse_of_the_box(codes, given, words):
    values = np.array([0.0, *(value for code in codes for value in (code, code, 0))])
    assert said([evaluate_timecode("STI101", values, given, 7)]).startswith(words)
    if min(values) == 0:  # as Brain Products' LSL connectors send it: -1 unless it has changed
        values[np.diff(values, prepend=0) == 0] = -1
        assert said([evaluate_timecode("Markers", values, given, 7)]).startswith(words)


def test_the_disk_must_hold_the_samples_and_the_sound_of_the_planned_length(tmp_path, monkeypatch):
    text = """session.name = "s"
        sites.a = { audio.device = "x", amplifiers.meg = { driver = "lsl", name = "MEG" } }
        participants.p = { site = "a", amplifier = "meg" }"""
    meg = Layout(1000, (Channel("MEG", "mag", "tesla"),) * 306)
    rates = disk.bytes_per_second(parse_session(text, Path("s.toml")), "a", [meg], 306)
    hour = 3600 * 4 * (306 * (1000 + 128) + 2 * 48_000)

    def verdict(free, kind="ext4", folder=tmp_path):
        mount = SimpleNamespace(mountpoint=tmp_path.resolve(), fstype=kind)
        monkeypatch.setattr("psutil.disk_partitions", lambda: [mount])
        monkeypatch.setattr(disk.shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
        return said([disk.check_disk(folder / "new" / "run", 3600, *rates)])

    assert "Free some space" in verdict(hour)
    assert verdict(1.3 * hour).startswith("ok")
    assert "FAT32" in verdict(1.3 * hour, "vfat")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(DyadlinkError, match="Cannot write"):
        verdict(1.3 * hour, folder=tmp_path / "file")


def test_an_amplifier_that_does_not_open_is_named_once_by_the_findings_subject(tmp_path):
    text = """session.name = "s"
        sites.a.amplifiers.eeg = { driver = "file", path = "missing.edf" }
        participants.p = { site = "a", amplifier = "eeg" }"""
    session = parse_session(text, tmp_path / "s.toml")
    with pytest.raises(AmplifierError) as raised:
        open_amplifier(session, "a", "eeg")
    error = raised.value
    assert (error.amplifier, error.site) == ("eeg", "a")
    assert "missing.edf" in error.cause
    assert str(error) == f'Amplifier "eeg" at a: {error.cause}'

    check = AmplifierCheck(session, "a", "eeg", threading.Event(), threading.Event())
    assert list(check.findings()) == [("failed", 'amplifier "eeg"', error.cause)]
    assert check.listens.is_set()


def test_a_part_that_hangs_or_breaks_becomes_a_finding():
    never = threading.Event()

    def breaks():
        yield CheckFinding("ok", "box", "First.")
        raise KeyError("x")

    assert "No answer in 0 s" in said(CheckTask("card", lambda: never.wait() and [], 0, never))
    never.set()
    assert said(CheckTask("box", breaks, 60, threading.Event())).startswith(
        "ok First.\nfailed The check stopped on an unexpected error (KeyError"
    )
