"""A live amplifier, on a clock that the test turns by hand."""

import numpy as np
import pytest

from dyadlink.acquisition import live
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.notices import Code, Notices, Severity
from dyadlink.signals import Block, Channel, Layout, join
from dyadlink.sync.device.counted_gaps import fit_around_gaps
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.notices import codes, only, select

LAYOUT = Layout(500.0, (Channel("counter", "misc", "none"),))


class PlantedError(Exception):
    pass


class Run:
    """Twelve seconds from a device, of which the session takes 2 to 10."""

    layout = LAYOUT

    def __init__(
        self,
        monkeypatch,
        sfreq=500.0,
        timestamps_ahead_s=0.0,
        lose=range(0),
        wobble_s=0.0,
        jump_s=0.0,
        delay_s=0.0,
        script=None,
        frozen=range(0),
    ):
        self.recorded = []
        self.analysed = []
        self.timestamps = []
        self.notices = Notices()
        self.now_s = 1000.0
        self.breaks = []
        self.published = []
        self.marked = []
        self.n_closed = 0
        self.n_errors = 0
        monkeypatch.setattr(live, "now", lambda: self.now_s)
        clock = SessionClock(is_reference=True)
        clock.span = RunInterval(1002.0, 1002.0, 1010.0)
        feed = live.LiveSource("eeg", self, self, self, clock, self.notices, delay_s)
        for counts in np.arange(round(12 * sfreq) // 10 * 10).reshape(-1, 10):
            if counts[0] in frozen:
                continue
            self.now_s = 1000 + counts[-1] / sfreq + 0.003
            block = Block(
                counts[None].astype(float),
                400 + timestamps_ahead_s + jump_s * (counts[0] >= 2500) + counts / sfreq,
            )
            correction_s = 600 + wobble_s * (counts[0] // 1000 % 2)
            self._next = (
                None if counts[0] in lose else Reading(block.data, block.times_s, correction_s)
            )
            if script:
                self._next = script(counts, self.now_s)
            try:
                feed.step()
            except PlantedError:  # as the amplifier's thread goes on
                self.n_errors += 1
        self.finished = feed.finished
        self.ready = feed.ready
        self.told = self.notices.drain()

    def message(self, code):
        """Of the first notice of that code, which has to be a problem of this amplifier."""
        return select(self.told, code, subject="eeg", is_problem=True)[0].message

    def poll(self):
        return self._next

    def push(self, block):
        self.published.append(block)

    def record(self, block):
        self.recorded.append(block)

    def record_timestamps(self, first, reading):
        self.timestamps.append((first, reading))

    def record_discontinuity(self, sample, found):
        self.breaks.append((sample, found.step_s, found.kind == "gap", found.lost))

    def mark(self, time_s, text):
        self.marked.append((time_s, text))

    def analyse(self, block):
        assert not self.n_closed
        self.analysed.append(block)

    def close(self):
        self.n_closed += 1


def test_exactly_the_sessions_samples_are_recorded_with_the_sources_own_timestamps(monkeypatch):
    run = Run(monkeypatch)
    np.testing.assert_array_equal(join(run.recorded).data[0], np.arange(1000, 5000))
    np.testing.assert_array_equal(join(run.analysed).data[0], np.arange(1000, 5000))
    assert run.n_closed == 1
    assert run.finished
    for first, reading in run.timestamps:
        assert reading.block.times_s[0] == pytest.approx(402 + first / 500, abs=1e-9)
    assert sum(len(reading.block) for _, reading in run.timestamps) == 4000
    assert run.told == []


def test_lost_samples_are_reported_and_later_ones_keep_their_time(monkeypatch):
    run = Run(monkeypatch, lose=range(2500, 2600))
    recorded = join(run.recorded)
    np.testing.assert_allclose(recorded.times_s, 1000 + recorded.data[0] / 500, rtol=0, atol=1e-6)
    assert "200.0 ms" in run.message(Code.AMPLIFIER_GAP)
    assert not select(run.told, Code.AMPLIFIER_RATE)
    assert run.breaks == [(1500, pytest.approx(0.2), True, 0)]


def test_a_rate_more_than_one_percent_from_the_nominal_one_is_reported(monkeypatch):
    message = Run(monkeypatch, sfreq=512).message(Code.AMPLIFIER_RATE)
    assert '"eeg"' in message
    assert "500 Hz" in message
    assert Run(monkeypatch, sfreq=503).told == []


def test_timestamps_from_another_clock_are_reported_and_recorded_but_not_analysed(monkeypatch):
    run = Run(monkeypatch, timestamps_ahead_s=80)
    assert "+80.0 s" in run.message(Code.AMPLIFIER_TIMESTAMPS_OFF)
    assert len(join(run.recorded)) == pytest.approx(4000, abs=2)
    assert run.analysed == []
    assert run.n_closed == 1


def test_steps_in_lsls_clock_correction_are_no_gaps(monkeypatch):
    run = Run(monkeypatch, wobble_s=0.004)
    assert run.told == []
    np.testing.assert_allclose(np.diff(join(run.recorded).times_s), 0.002, rtol=0.02)


@pytest.mark.parametrize("jump_s", [-100, -30, 100])
def test_no_sample_is_lost_when_the_sources_clock_jumps(monkeypatch, jump_s):
    run = Run(monkeypatch, jump_s=jump_s)
    np.testing.assert_array_equal(join(run.recorded).data[0, :3990], np.arange(1000, 4990))
    assert f" {abs(jump_s) * 1000:.1f} ms" in run.message(Code.AMPLIFIER_CLOCK_JUMP)
    assert run.breaks == [(1500, pytest.approx(jump_s), False, 0)]


def test_a_source_that_lags_is_named_and_does_not_let_the_session_start(monkeypatch):
    run = Run(monkeypatch, timestamps_ahead_s=-8)
    assert "-8.0 s" in run.message(Code.AMPLIFIER_TIMESTAMPS_OFF)
    assert not run.ready


@pytest.mark.parametrize(("lost_s", "is_incomplete"), [(2.5, False), (3.1, True), (20, True)])
def test_3_s_without_samples_leave_the_session_incomplete(monkeypatch, lost_s, is_incomplete):
    run = Run(monkeypatch, lose=range(2000, 2000 + round(500 * lost_s)))
    assert run.message(Code.AMPLIFIER_STALLED)
    assert run.notices.failed == (Code.AMPLIFIER_INCOMPLETE in codes(run.told)) == is_incomplete


def test_no_alarm_stays_once_an_amplifier_is_back(monkeypatch):
    run = Run(monkeypatch, lose=range(2000, 4000))
    assert list(codes(run.told)).count(Code.AMPLIFIER_INCOMPLETE) == 1
    assert run.notices.failed
    assert not run.notices.active()


def test_silence_before_the_start_does_not(monkeypatch):
    assert not Run(monkeypatch, lose=range(1800)).notices.failed


def test_timestamps_that_are_no_numbers_are_named_and_cost_no_sample(monkeypatch):
    run = Run(monkeypatch, timestamps_ahead_s=np.nan)
    assert '"eeg"' in run.message(Code.AMPLIFIER_TIMESTAMPS_INVALID)
    assert len(join(run.recorded)) == pytest.approx(4000, abs=1)


def test_a_known_delay_is_taken_off_everywhere_but_the_sources_own_timestamps(monkeypatch):
    run = Run(monkeypatch, delay_s=0.023)
    for block in map(join, (run.recorded, run.analysed, run.published)):
        np.testing.assert_allclose(block.times_s, 999.977 + block.data[0] / 500, rtol=0, atol=1e-6)
    block = run.timestamps[0][1].block
    np.testing.assert_allclose(block.times_s, 400 + block.data[0] / 500, rtol=0, atol=1e-9)


def by_arrival(lose, held=range(0), jitter_s=0.0, markers=None, miscount=0):
    """A driver that counts what it loses. The `held` blocks come at once, when they are over."""
    rng = np.random.default_rng(0)
    waiting = []

    def script(counts, now_s):
        first = counts[0]
        if first not in lose:
            lost = (len(lose) + miscount) * (first == lose.stop)
            waiting.append((counts, lost, (markers or {}).get(first, ())))
        if first in held or not waiting:
            return None
        counts, lost, marks = waiting.pop(0)
        while waiting and not waiting[0][1]:
            counts = np.append(counts, waiting.pop(0)[0])
        timestamps_s = now_s + rng.exponential(jitter_s) - np.arange(len(counts))[::-1] / 500
        return Reading(counts[None].astype(float), timestamps_s, lost=lost, markers=marks)

    return script


def fit_offline(run):
    rows = [(first, a.block.times_s[0], a.correction_s, a.arrival_s) for first, a in run.timestamps]
    gaps_s = {sample: step_s for sample, step_s, _, lost in run.breaks if lost}
    segments = fit_around_gaps(lambda: [np.array(rows).T], len(join(run.recorded)), 500, 0, gaps_s)
    return np.concatenate([s.times_s(np.arange(s.first, s.stop)) for s in segments]), segments


@pytest.mark.parametrize(
    ("script", "lost"),
    [
        (by_arrival(range(2500, 2510), jitter_s=0.008), 10),
        # A server's queue fills, and drops what comes next: the samples before the gap are late.
        (by_arrival(range(2500, 2700), held=range(2200, 2700), jitter_s=0.001), 200),
    ],
)
def test_a_counted_loss_is_a_gap_at_its_very_sample_live_and_offline(monkeypatch, script, lost):
    run = Run(monkeypatch, script=script)
    recorded = join(run.recorded)
    (before,) = np.flatnonzero(np.diff(recorded.data[0]) > 1)
    assert run.breaks == [(before + 1, pytest.approx(lost / 500, rel=0.005), True, lost)]
    assert f" {lost} samples" in run.message(Code.AMPLIFIER_GAP)
    fitted_s, segments = fit_offline(run)
    assert [segment.first for segment in segments] == [0, before + 1]
    for times_s, most_s in ((recorded.times_s, 0.008), (fitted_s, 0.002)):
        assert abs(times_s - 1000.003 - recorded.data[0] / 500).max() < most_s
        assert np.diff(times_s)[before] == pytest.approx((lost + 1) / 500, rel=0.005)


def test_the_timestamps_put_right_a_count_that_was_only_an_estimate(monkeypatch):
    run = Run(monkeypatch, script=by_arrival(range(2500, 2600), miscount=-30))
    recorded = join(run.recorded)
    assert [step_s for _, step_s, *_ in run.breaks] == [pytest.approx(0.2)]
    np.testing.assert_allclose(recorded.times_s, 1000.003 + recorded.data[0] / 500, 0, 1e-6)


def test_a_devices_markers_get_their_samples_time_whenever_they_come(monkeypatch):
    markers = {
        500: [DeviceMarker(3, "before the session")],
        2000: [DeviceMarker(4, "within"), DeviceMarker(250, "ahead"), DeviceMarker(-700, "late")],
        2600: [DeviceMarker(-50, "in the gap"), DeviceMarker(0, "after the gap")],
        3000: [DeviceMarker(2**31, "stray")],
    }
    run = Run(monkeypatch, script=by_arrival(range(2500, 2600), markers=markers), delay_s=0.01)
    samples = {text: round((time_s - 999.993) * 500, 3) for time_s, text in run.marked}
    assert samples == {
        "late": 1300,
        "within": 2004,
        "ahead": 2250,
        "in the gap": 2550,
        "after the gap": 2600,
        "stray": 3000,
    }
    assert run.message(Code.AMPLIFIER_MARKERS_MISTIMED)


def test_a_drivers_problem_is_active_while_it_is_repeated(monkeypatch):
    def script(counts, now_s):
        problems = ["Its battery is low."] if 2000 <= counts[0] < 3000 else []
        return Reading(counts[None].astype(float), 1000 + counts / 500, problems=problems)

    run = Run(monkeypatch, script=script)
    assert codes(run.told) == [Code.AMPLIFIER_PROBLEM] * 2
    assert [notice.severity for notice in run.told] == [Severity.ALARM, Severity.INFO]
    for notice in run.told:
        assert notice.subject == "eeg"
        assert '"eeg"' in notice.message
        assert "Its battery is low." in notice.message
    assert not run.notices.active()


def test_two_problems_of_one_driver_are_raised_and_cleared_each_by_itself(monkeypatch):
    def script(counts, now_s):
        problems = ["Battery."] if 2000 <= counts[0] < 3000 else []
        problems += ["Electrode."] if counts[0] >= 2500 else []
        return Reading(counts[None].astype(float), 1000 + counts / 500, problems=problems)

    run = Run(monkeypatch, script=script)
    assert [notice.is_problem for notice in run.told] == [True, True, False]
    assert "Electrode." in only(run.notices.active(), Code.AMPLIFIER_PROBLEM).message


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(("seconds", "is_incomplete"), [(0.002, False), (1, False), (3.1, True)])
def test_samples_that_are_no_numbers_raise_one_alarm(monkeypatch, value, seconds, is_incomplete):
    eeg = (Channel("Cz", "eeg", "volts"), Channel("Pz", "eeg", "volts"))
    monkeypatch.setattr(Run, "layout", Layout(500.0, (*LAYOUT.channels, *eeg)))

    def script(counts, now_s):
        data = np.array([counts, counts, value + counts], float)  # one channel alone is no gap
        data[1, (counts >= 2003) & (counts < 2003 + 500 * seconds)] = value
        return Reading(data, 1000 + counts / 500)

    run = Run(monkeypatch, script=script)
    told = select(run.told, Code.AMPLIFIER_NOT_A_NUMBER, subject="eeg")
    assert [notice.severity for notice in told] == [Severity.ALARM, Severity.INFO]
    assert run.notices.failed == is_incomplete
    assert len(select(run.told, Code.AMPLIFIER_INCOMPLETE)) == is_incomplete
    assert not run.notices.active()
    assert len(join(run.recorded)) == 4000


@pytest.mark.parametrize("has_sent", [True, False])
def test_a_site_that_was_held_up_blames_the_amplifier_only_for_what_is_lost(monkeypatch, has_sent):
    """For 4 s nothing runs. The amplifier's thread then wakes before the driver's."""
    backlog = [None, *np.arange(2000, 4000).reshape(4, -1)] if has_sent else []

    def script(counts, now_s):
        if counts[0] >= 4000:
            backlog.append(counts)
            counts = backlog.pop(0)
        return None if counts is None else Reading(counts[None].astype(float), 1000 + counts / 500)

    run = Run(monkeypatch, script=script, frozen=range(2000, 4000))
    assert "4.0 s" in run.message(Code.AMPLIFIER_UNREAD)
    assert run.notices.failed != has_sent
    if has_sent:
        assert codes(run.told) == [Code.AMPLIFIER_UNREAD]
        np.testing.assert_array_equal(join(run.recorded).data[0], np.arange(1000, 5000))
