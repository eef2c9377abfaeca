"""From a device's timestamps to a running site's assessment and recording, on a turned clock."""

from types import SimpleNamespace

import numpy as np
import pytest

from dyadlink.acquisition import live
from dyadlink.assessment.quality import Reason
from dyadlink.config import Session
from dyadlink.hardware.device import Reading
from dyadlink.recording.events import MistimedEvent
from dyadlink.signals import Channel, Layout
from dyadlink.site import amplifiers
from dyadlink.site.assessment.signals import SignalWatch
from dyadlink.sync.session_clock import RunInterval
from rig.site_context import site_context
from rig.timestamps import START_S, noisy, true_times

LAYOUT = Layout(500.0, (Channel("Cz", "eeg", "volts"),))
SESSION = {
    "session": {"name": "lossy"},
    "sites": {"a": {"amplifiers": {"eeg": {"driver": "lsl", "name": "eeg", "delay_ms": 23}}}},
    "participants": {"p1": {"site": "a", "amplifier": "eeg"}},
}
JOINED_S = START_S + 5
CORRECTION_S = 600.0


class Headset:
    """A device and its reader in one."""

    layout = LAYOUT
    reading = None

    def poll(self):
        return self.reading

    def close(self): ...


def run_site(monkeypatch, truth_s, lost_at=None, jitter=("even", 6e-4)):
    """Returns p1's mistimed stretches, and the recorded ones, in seconds from the start."""
    headset = Headset()
    clock = SimpleNamespace(now_s=START_S)
    monkeypatch.setattr(live, "now", lambda: clock.now_s)
    monkeypatch.setattr(amplifiers, "open_amplifier", lambda *_: headset)
    monkeypatch.setattr(amplifiers, "DeviceReader", lambda *_: headset)
    monkeypatch.setattr(amplifiers, "AmplifierOutlet", lambda *_: SimpleNamespace(push=len))
    context = site_context(Session.model_validate(SESSION), "a")
    context.clock.span = RunInterval(JOINED_S, JOINED_S, np.inf)
    amplifier = amplifiers.SiteAmplifier.of(context, "eeg", None)
    watch = SignalWatch(context, [amplifier], SimpleNamespace(new_blocks=[]))

    timestamps_s = noisy(truth_s, *jitter, 10) + 0.023
    data = np.random.default_rng(1).normal(0, 1e-5, (1, len(truth_s)))
    for at in range(0, len(truth_s), 10):
        own = slice(at, at + 10)
        clock.now_s = timestamps_s[own][-1] + 0.005
        source_s = timestamps_s[own] - CORRECTION_S
        headset.reading = Reading(data[:, own], source_s, CORRECTION_S, lost=int(at == lost_at))
        amplifier.feed.step()
        watch.step(clock.now_s)
    watch.end()

    (quality,) = watch.report.qualities
    assessed = [(s.start_s, s.stop_s) for s in quality.stretches if s.reason is Reason.MISTIMED]
    events = [event for event in context.recorder.events if isinstance(event, MistimedEvent)]
    return assessed, [np.subtract(span_s, JOINED_S) for e in events for span_s in e.spans_s]


def test_a_loss_that_the_live_fit_finds_late_is_mistimed_in_the_assessment_and_recording(
    monkeypatch,
):
    truth_s = true_times(30)
    truth_s[10_000:] += 0.002
    lost_s = truth_s[10_000] - JOINED_S
    ((start_s, stop_s),), recorded = run_site(monkeypatch, truth_s)
    assert lost_s - 1 < start_s <= lost_s
    assert lost_s + 1 < stop_s < lost_s + 4
    assert (recorded[0][0], recorded[-1][1]) == pytest.approx((start_s, stop_s))


@pytest.mark.parametrize("lost_at", [None, 10_000])
def test_nothing_is_mistimed_without_a_loss_or_with_one_that_the_driver_counts(
    monkeypatch, lost_at
):
    truth_s = true_times(30)
    truth_s[10_000:] += 0.002 * bool(lost_at)
    assert run_site(monkeypatch, truth_s, lost_at) == ([], [])


def test_a_live_fit_that_settles_without_a_loss_is_recorded_and_lowers_no_verdict(monkeypatch):
    assessed, recorded = run_site(monkeypatch, true_times(20), jitter=("even", 4e-3))
    assert recorded
    assert not assessed
