"""Whole calibrations, from the command line. benchmarks/calibration.py has the long forms."""

import mne
import numpy as np
import pytest

from dyadlink.export.alignment.align import align
from dyadlink.notices import Code
from dyadlink.recording.reader import find_recordings
from dyadlink.simulation import Dyad
from rig import hosts, jack
from rig.calibration import Result, start_on_jack
from rig.lab import DYADLINK, Lab, Xdf
from rig.notices import select

pytestmark = pytest.mark.alone

APART_S = 5000
TONES = 5


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("calibration")) as lab:
        options = ["--duration", 5, "--tones", TONES, "--output", lab.folder / "out"]
        process = lab.start([*DYADLINK, "calibrate", "--demo", *options])
        process.wait_to_say("The measurements are in", timeout_s=180)
        lab.found = Result(lab.folder / "out/results")
        # A computer that stands still rightly fails the limit on jitter.
        process.wait_to_end(code=int(lab.found.json["verdict"] != "passed"))
        lab.notices = process.notices()
        yield lab


@pytest.mark.parametrize(("site", "hidden_ms"), [("espoo", 23), ("helsinki", 8)])
def test_the_demo_finds_all_that_is_planted_at_both_sites(demo, site, hidden_ms):
    found = demo.found
    for name, planted_ms, within_ms in [
        ("n100_local_ms", 100, 2),
        ("n100_remote_ms", 100, 2),
        ("amplifier_delay_ms", hidden_ms, 0.5),
        ("card_unreported_ms", 3, 0.2),
        ("audio_delay_ms", 100, 0.5),
        ("audio_round_trip_ms", 200, 0.5),
        ("cable_round_trip_ms", 203, 0.5),
    ]:
        assert found[name, site] == pytest.approx(planted_ms, abs=within_ms), name
    assert found.row("audio_copy_delay_ms", site)["verdict"] == "not measured"


def test_both_sites_have_the_same_figures_and_say_what_was_simulated(demo):
    assert (
        Result(demo.folder / "out/results-helsinki").json["figures"] == demo.found.json["figures"]
    )
    assert "These parts were simulated" in demo.found.json["methods"]
    assert select(demo.notices, Code.CALIBRATION_STARTED)
    assert not select(demo.notices, Code.AMPLIFIER_DELAY_DIFFERS)
    page = (demo.folder / "out/results/calibration.html").read_text(encoding="utf-8")
    assert page.count("<img") == 6


def test_the_measured_delays_leave_no_fault_in_its_recordings(demo):
    assessment = align(find_recordings([demo.folder / "out"]), place_codes=False).assessment
    # A computer that stands still rightly has dropouts.
    assert [one for one in assessment.findings if one.code != "audio_dropouts"] == []
    assert len([one for one in assessment.qualities if one.kind == "brain"]) == 2


def test_mne_finds_the_planted_peak_in_the_saved_epochs(demo):
    epochs = mne.read_epochs(demo.folder / "out/results/tones-p1-epo.fif", verbose="error")
    assert (epochs.tmin, epochs.tmax, epochs.info["lowpass"]) == pytest.approx((-0.2, 0.7, 40))
    for kind in ("local", "remote"):
        channel, latency_s = epochs[kind].average().get_peak(mode="neg")
        assert channel in ("Fz", "Cz", "FC1", "FC2")
        assert latency_s == pytest.approx(0.1, abs=0.0021)


def test_a_later_session_takes_the_measured_delay_off_and_its_recording_says_so(demo, lab):
    session = lab.folder / "later.toml"
    session.write_text(
        f"""session.name = "later"
        participants.p1 = {{ site = "espoo", amplifier = "eeg" }}
        [sites.espoo]
        public_key = "{lab.keys["a"].public}"
        markers = []
        calibration = '{demo.folder / "out/results/calibration.json"}'
        amplifiers.eeg = {{ driver = "simulated", sfreq = 1000, hidden_delay_ms = 23 }}"""
    )
    site = lab.run(session, "espoo", 0.5, key="a")
    site.wait_to_end()
    assert site.notices(Code.CALIBRATION_APPLIED, '"eeg"')
    recording = Xdf(lab.folder / "espoo/espoo.xdf")
    ((_, applied),) = recording.events("calibration_applied")
    assert applied["amplifier_delays_ms"] == {"eeg": demo.found["amplifier_delay_ms", "espoo"]}
    stamps_s, samples = recording["espoo eeg"]
    true = round((stamps_s[100] - recording.start_s) * 1000)
    brain = Dyad(n_people=1).brain(0, 1000, 32)
    np.testing.assert_allclose(samples[100], brain.read(true, true + 1)[:, 0], atol=1e-8)


def test_a_planted_link_and_a_real_sound_server_are_measured_and_a_failed_limit_fails(lab):
    if missing := hosts.what_is_missing() or jack.what_is_missing():
        pytest.skip(missing)
    settings = "[audio]\ndelay_ms = 400\n[calibration.limits]\nnetwork_delay_ms = 10\n"
    with (
        hosts.TwoHosts("15+2", loss_percent=4, clocks_apart_s=APART_S) as net,
        jack.Jack(1024, patient=True) as server,
    ):
        amplifier = 'amplifiers.eeg = { driver = "simulated", n_channels = 2 }'
        options = ["--duration", 8, "--tones", 0]
        sites, (a, b) = start_on_jack(lab, net, server, amplifier, settings, *options)
        noise = jack.speech_band_noise(10)
        heard = server.measure(noise, f"{a}:in_1", [f"{b}:out_2"]).sound[0]
        said = [site.wait_to_end(code=1) for site in sites]
    assert all("past the limit of 10 ms" in text for text in said)
    found = Result(lab.folder / "a/results")
    for site in "ab":
        # The wire itself adds about 1 ms, and a busy computer some more.
        assert 15 < found["network_delay_ms", site] < 19
        # Its quartiles are 2 ms apart, but it keeps packets in order: one that follows n others
        # waits for the slowest. That leaves 0.5 ms even for a probe behind seven audio packets.
        assert 0.4 < found["network_jitter_ms", site] < 5
        assert 1.5 < found["network_loss_percent", site] < 7
        assert found["marker_delay_ms", site] > 15
        # At this delay every probe comes again 800 ms later, as an echo.
        assert found.row("audio_delay_ms", site)["details"]["p99_ms"] < 500
    assert found["clock_offset_s", "a"] == pytest.approx(APART_S, abs=0.001)
    # The meter finds no delay beyond 250 ms, so it is given the sound that much later.
    metered_ms = 200 + np.nanmedian(jack.score(np.roll(noise, jack.SFREQ // 5), heard))
    # JACK calls a after b and the meter, which makes a's stamps late by their work.
    assert found["audio_port_delay_ms", "b"] == pytest.approx(metered_ms, abs=3)
    loop_ms = found["card_unreported_ms", "b"]
    loop_ms += found.row("card_unreported_ms", "b")["details"]["reported_ms"]
    assert loop_ms == pytest.approx(1000 * server.block / jack.SFREQ, abs=0.5)
    assert "did not come back through a cable at a" in found.row("card_unreported_ms", "a")["note"]


@pytest.mark.parametrize(
    ("words", "said"),
    [("s.toml --site a", "--site and --key, or --demo"), ("--demo --tones -1", "--tones is -1")],
)
def test_a_wrong_command_line_gets_one_sentence(lab, words, said):
    assert said in lab.dyadlink("calibrate", *words.split(), code=1)
