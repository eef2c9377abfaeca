"""What two running sites say of a session that is spoiled in a known way, at a known time."""

import zlib

import numpy as np
import pytest

from dyadlink.acquisition.assessors import SiteAssessors
from dyadlink.assessment.quality import BadChannel, BadStretch, Reason, SignalKind, SignalQuality
from dyadlink.notices import Code
from dyadlink.signals import Block, Signal
from dyadlink.site.assessment.alarms import SignalAlarms
from dyadlink.site.assessment.runs import RunFacts, SharedRuns, compacted, decode_runs, encode_runs
from rig.assessed_sites import AssessedWorld, api_status
from rig.simulated_sites import CHANNELS
from rig.site_context import site_context


def start(share="analysis"):
    world = AssessedWorld(share)
    a = world.start("a")
    b = world.start("b", ahead_s=5000.0)
    world.run_into_session()
    return world, a, b


def during(start_s, stop_s, change):
    return lambda data, times_s: change(data) if start_s <= times_s[0] + 1e-6 < stop_s else data


def findings(site):
    """Each finding, with the consequences, as its code, whom it concerns and its whole seconds."""
    return {
        (one["code"], one["participant"], round(one["start"]), round(one["end"]))
        for finding in api_status(site)["assessment"]["findings"]
        for one in [finding, *finding["consequences"]]
    }


def active(site):
    return [(alarm.code, alarm.participant) for alarm in site.context.notices.active()]


def stop(world):
    next(iter(world.sites.values())).command("stop")
    world.run_to_end()


def test_a_healthy_session_is_usable_at_both_sites_from_its_first_verdict_to_its_end():
    world, a, b = start()
    world.run(3)
    for _ in range(10):
        world.run(0.6)
        for site in (a, b):
            status = api_status(site)
            assert status["assessment"]["verdict"] == "usable"
            assert status["verdicts"]["recording"].level == "good"
    stop(world)
    for site in (a, b):
        assert not findings(site)
        assert not [notice for notice in site.told if notice.is_problem]
        assert api_status(site, has_ended=True)["verdicts"]["recording"].level == "good"


def test_a_loss_stays_at_both_sites_after_one_was_killed_and_has_rejoined():
    world, a, b = start()
    b.person.spoil_eeg = during(4, 11, lambda _: None)
    world.run(16)
    world.crash("b")
    world.run(44)
    b = world.start("b", ahead_s=9000.0)
    while not b.is_recording:
        world.run(0.2)
        assert api_status(a)["verdicts"]["recording"].level != "good"
    joined_s = round(b.span.joined_s - b.span.start_s)
    for _ in range(10):
        world.run(0.5)
        assert api_status(a)["verdicts"]["recording"].level != "good"
        assert api_status(b)["verdicts"]["recording"].level != "good"
    stop(world)
    for site in (a, b):
        assert ("missing", "p2", 4, 11) in findings(site)
        status = api_status(site, has_ended=True)
        worst = status["assessment"]["findings"][0]
        assert (worst["code"], worst["site"]) == ("site_crashed", "b")
        assert (worst["start"], worst["end"]) == pytest.approx((16, joined_s), abs=1)
        assert status["assessment"]["verdict"] == "unusable"
        assert status["verdicts"]["recording"].level == "bad"


@pytest.mark.parametrize(
    ("spoil", "value", "alarm", "code"),
    [
        ("spoil_eeg", 0.0, Code.BRAIN_UNUSABLE, "flat"),
        ("spoil_eeg", np.nan, Code.BRAIN_UNUSABLE, "nan"),
        ("spoil_voice", 0.0, Code.MICROPHONE_SILENT, "silent"),
    ],
)
def test_a_dead_signal_raises_an_alarm_that_clears_and_a_finding_that_stays(
    spoil, value, alarm, code
):
    world, a, b = start()
    setattr(b.person, spoil, during(2, 10, lambda data: np.full_like(data, value)))
    world.run(9.5)
    assert active(b) == [(alarm, "p2")]
    assert api_status(b)["verdicts"]["recording"].level != "good"
    world.run(6)
    assert not active(b)
    for site in (a, b):
        assert findings(site) == {(code, "p2", 2, 10)}
        assert api_status(site)["verdicts"]["recording"].level == "warn"


def with_three_bad_channels(data, times_s):
    data[CHANNELS.index("F3")] += 400e-6 * np.sin(2 * np.pi * 50 * times_s)
    data[CHANNELS.index("O2")] *= 0.02
    data[CHANNELS.index("T8")] = np.random.default_rng(int(5 * times_s[0])).normal(0, 150e-6, 50)
    return data


def test_bad_channels_are_named_at_both_sites_and_marking_one_takes_it_off_the_alarm():
    world, a, b = start()
    b.person.spoil_eeg = with_three_bad_channels
    world.run(8)
    for site in (a, b):
        bad = {(one["channel"], one["reason"]) for one in api_status(site)["bad_channels"]}
        assert bad == {("F3", "mains"), ("O2", "flat"), ("T8", "loose")}
    assert active(b) == [(Code.CHANNELS_BAD, "p2")]
    for name in ("F3", "O2", "T8"):
        b.command("bad_channel", "p2", target=name, value=1)
    world.run(1)
    assert not active(b)
    assert api_status(a)["assessment"]["verdict"] == "check"


def test_a_marked_stretch_lowers_the_verdict_at_the_other_site_until_it_is_unmarked():
    world, a, b = start()
    world.run(6)
    b.command("bad_stretch", "p2", value=1, at_s=1, until_s=4)
    world.run(1.5)
    assert findings(a) == {("marked", "p2", 1, 4)}
    b.command("bad_stretch", "p2", value=0, at_s=1, until_s=4)
    world.run(1.5)
    assert not findings(a)


def test_a_site_that_shares_nothing_tells_nothing_of_its_samples_and_is_not_vouched_for():
    world, a, b = start(share="none")
    b.person.spoil_eeg = with_three_bad_channels
    world.run(8)
    assert api_status(b)["bad_channels"]
    sent = zlib.decompress(b.link.state.runs).decode()
    assert not [word for word in ("F3", "O2", "T8", "mains", "loose") if f'"{word}"' in sent]
    assert [code for code, *_ in findings(a)] == ["site_unknown"]


def test_a_site_that_is_cut_off_is_not_vouched_for_until_it_is_back():
    world, a, _ = start()
    world.is_connected = False
    world.run(5)
    assert "site_unknown" in [code for code, *_ in findings(a)]
    world.is_connected = True
    world.run(2)
    assert [code for code, *_ in findings(a)] == ["link_down"]


def test_two_people_on_one_microphone_raise_one_alarm():
    world = AssessedWorld()
    person = world.session.participants["p1"].model_copy(update={"amplifier": None})
    session = world.session.model_copy(update={"participants": {"p1": person, "p2": person}})
    assessors = SiteAssessors(session, "a", {}, 0.0)
    voice = Block(np.random.default_rng(1).normal(0, 0.03, (1, 48_000)), np.arange(48_000) / 8000)
    for first_frame in range(0, 48_000, 4000):
        for name in ("p1", "p2"):
            chunk = voice[first_frame : first_frame + 4000]
            assessors.push_audio(Signal("spoken", name), 8000, chunk)
    notices = site_context(session, "a").notices
    SignalAlarms(notices).update(assessors.report(6.0), {})
    assert [alarm.code for alarm in notices.active()] == [Code.SIGNALS_IDENTICAL]


def test_hours_of_lost_packets_on_1024_bad_channels_fit_in_a_message_with_their_seconds_kept():
    drops = tuple(BadStretch(at, at + 0.02, Reason.MISSING) for at in range(4000))
    noisy = tuple(BadStretch(at, at + 5, Reason.LOOSE) for at in range(0, 400, 20))
    channels = tuple(BadChannel(f"MEG {number}", noisy) for number in range(1024))
    quality = compacted(SignalQuality("p2", SignalKind.BRAIN, 4000, drops, channels, 1024))
    payload = encode_runs(SharedRuns("id", [RunFacts("b", "run", 0, 4000, qualities=(quality,))]))
    (run,) = decode_runs(payload, AssessedWorld().session).runs
    (received,) = run.qualities
    assert received.usable_s == pytest.approx(4000 * 0.98)
    assert (received.stretches[0].start_s, received.stretches[-1].stop_s) == (0, 3999.02)
    assert {channel.seconds for channel in received.channels} == {100}


@pytest.mark.parametrize(
    "payload",
    [
        b"not compressed",
        zlib.compress(b" " * 10_000_000),
        encode_runs(SharedRuns("id", [RunFacts("elsewhere", "run", 0, 1)])),
        encode_runs(SharedRuns("id", [RunFacts("b", "run", 0, float("nan"))])),
    ],
    ids=["garbage", "too long", "another site", "no time"],
)
def test_news_that_cannot_be_read_are_named_and_not_vouched_for(payload):
    world, a, b = start()
    b.assessment.step = lambda now_s: b.link.update_state(runs=payload)
    world.run(4)
    assert Code.PEER_INVALID_MESSAGE in [notice.code for notice in a.told]
    assert [code for code, *_ in findings(a)] == ["site_unknown"]


def same_noise(data, times_s):
    """What both sites get from one source, whatever they would have had."""
    noise = np.random.default_rng(round(10 * times_s[0])).standard_normal(data.shape)
    return (noise + noise[0]) * (1e-5 if len(data) > 1 else 0.02)


@pytest.mark.parametrize(("spoiled", "signal"), [("spoil_eeg", "brain"), ("spoil_voice", "voice")])
def test_identical_samples_at_two_sites_raise_one_alarm_and_ruin_the_verdict(spoiled, signal):
    world, a, b = start()
    for site in (a, b):
        setattr(site.person, spoiled, same_noise)
    world.run(8)
    assert active(a) + active(b) == [(Code.SIGNALS_IDENTICAL, "p1")]
    for site in (a, b):
        assessment = api_status(site)["assessment"]
        (finding,) = assessment["findings"]
        assert (finding["code"], finding["signal"]) == ("duplicate", signal)
        assert assessment["verdict"] == "unusable"


def test_a_site_that_shares_nothing_keeps_its_spectra():
    world, a, _ = start(share="none")
    world.run(3)
    (run,) = decode_runs(a.link.peers["b"].state.runs, world.session).runs
    assert {spectrum.kind for spectrum in run.spectra} == {SignalKind.VOICE}
