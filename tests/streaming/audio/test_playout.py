import itertools

import numpy as np
import pytest

from dyadlink.streaming.audio.lanes import TURNS
from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.audio.playout import Glitch, PlayoutBuffer
from rig.simulated_audio import (
    APART_PPM,
    Bottleneck,
    Card,
    Network,
    converse,
    lossy_lanes,
    stalls,
)

BLOCK_MS = 128 / 48
# The simulated cards' own two blocks, the playout's block, its 0.4 ms, and the latest callback.
OVERHEAD_MS = 3 * BLOCK_MS + 0.4 + 0.2
# The longest one-way delay on the usual network of 15 +/- 2 ms.
LEVEL_MS = 17 + OVERHEAD_MS


def direct():
    return Network(0.0002, 0.0001)


def lte(data):
    chances_ms = np.loadtxt(data / "network" / "Verizon-LTE-short.down")
    return Bottleneck((chances_ms / 1000).tolist(), delay_s=0.015)


def assert_flawless(heard, sfreq):
    assert not heard.damaged().any()
    assert heard.glitches() == []
    assert np.ptp(heard.delays()) < 0.5
    assert abs(heard.log_errors_ms(sfreq)).max() < 0.1


@pytest.mark.slow
def test_an_hour_with_cards_100_ppm_apart_has_no_dropout_and_one_delay():
    # Left alone, the cards would part by 360 ms, or over five of these blocks.
    cards = Card(8000, 512, ppm=50), Card(8000, 512, ppm=-50, start_s=0.011)
    heard = converse(3600, Network(jitter_s=0.0005), *cards)
    assert heard.times_s[-1] > 3599
    assert_flawless(heard, 8000)


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [100, -100])
def test_a_minute_at_full_rate_with_cards_100_ppm_apart_keep_the_least_delay(ppm):
    heard = converse(60, Network(), Card(ppm=ppm), Card(start_s=0.0011))
    assert_flawless(heard, 48_000)
    assert heard.delays().max() < LEVEL_MS


def test_a_direct_link_adds_one_block_and_under_half_a_millisecond():
    heard = converse(4, direct())
    assert not heard.damaged().any()
    assert heard.delays().max() < 0.3 + OVERHEAD_MS


def test_a_rare_stall_costs_its_own_length_and_no_delay():
    times_s = 3 + 5.013 * np.arange(5)
    heard = converse(27, Network(extra_s=stalls(times_s.tolist(), 0.03)))
    assert heard.delays().max() < LEVEL_MS
    assert [dropout.what for dropout in heard.glitches()] == ["concealed"] * 5
    assert max(dropout.seconds for dropout in heard.glitches()) < 0.031
    assert heard.damaged().sum() <= 3 * 5


def test_lanes_whose_connections_take_turns_damage_under_a_fifth_as_much():
    # At 4 % loss, so that a short run has enough events.
    single, taking_turns = (
        converse(12, lossy_lanes(3, 0.04, turns), settings=f"[audio]\ndelay_ms = {LEVEL_MS}")
        for turns in (1, TURNS)
    )
    assert taking_turns.damaged().mean() < single.damaged().mean() / 5


def test_three_lanes_with_one_percent_loss_damage_under_a_fifth_of_a_percent():
    heard = converse(25, lossy_lanes(3, loss=0.01))
    assert heard.damaged().mean() < 0.002
    assert heard.delays().max() < LEVEL_MS


def test_packets_that_overtake_each_other_are_played_in_order():
    delays_s = itertools.cycle([0.015, 0.023, 0.016])
    heard = converse(6, lambda sent_s, _: sent_s + next(delays_s))
    assert_flawless(heard, 48_000)
    assert heard.delays().max() < 23 + OVERHEAD_MS


@pytest.mark.parametrize(("network", "blocks"), [(direct(), 1), (Network(), 7)])
def test_cards_on_one_clock_are_whole_blocks_apart_as_few_as_the_network_allows(network, blocks):
    heard = converse(12, network, Card(), Card())
    assert not heard.damaged().any()
    assert heard.delays(10) == pytest.approx((2 + blocks) * BLOCK_MS, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [40, -40])
def test_cards_that_drift_slowly_save_delay_with_no_dropout_and_within_a_block(ppm):
    # They pass the worst case, in which a packet just misses a callback, every 67 s.
    heard = converse(70, direct(), Card(ppm=ppm), Card(start_s=0.0011))
    assert not heard.damaged().any()
    assert heard.glitches() == []
    assert 1 < np.ptp(heard.delays()) < BLOCK_MS


def test_after_a_two_second_stall_the_delay_is_at_once_what_it_was():
    heard = converse(7, Network(extra_s=stalls([3], 2)))
    (dropout,) = heard.glitches()
    assert (dropout.time_s, dropout.seconds) == pytest.approx((3.02, 2), abs=0.01)
    assert not heard.damaged(5.15).any()
    assert heard.delays().max() < LEVEL_MS


def test_the_delay_follows_a_route_that_gets_slower_and_then_quicker():
    heard = converse(33, Network(extra_s=lambda sent_s: 0.02 * (5 < sent_s < 11)))
    assert heard.delays(9.5, 11) == pytest.approx(LEVEL_MS + 20, abs=1)
    assert heard.delays(31.5).max() < LEVEL_MS
    assert heard.damaged().sum() <= 6
    for what in ("inserted", "dropped"):
        assert sum(cut.seconds for cut in heard.glitches(what)) == pytest.approx(0.02, abs=0.003)
    assert abs(heard.log_errors_ms(48_000)).max() < 0.1


@pytest.mark.slow
def test_on_a_real_lte_trace_the_delay_comes_back_down_and_the_log_stays_true(data):
    heard = converse(111, lte(data))
    # A minute in, the link's own queue is 1.4 s long.
    assert heard.delays(60, 70).max() > 1000
    assert heard.delays(75, 100).max() < 200
    assert heard.delays(105, 110).max() < 70
    assert heard.damaged().mean() < 0.1
    assert len(heard.glitches("inserted")) > 10
    assert len(heard.glitches("dropped")) > 10
    assert np.percentile(abs(heard.log_errors_ms(48_000)), 99.9) < 0.1


def test_a_fixed_delay_holds_through_drift_a_slower_route_and_a_stall():
    stall = stalls([8], 2)
    network = Network(extra_s=lambda sent_s: stall(sent_s) + 0.02 * (4 < sent_s < 6))
    heard = converse(13, network, Card(ppm=100), settings="[audio]\ndelay_ms = 60")
    assert heard.delays() == pytest.approx(60, abs=0.03)
    assert [dropout.what for dropout in heard.glitches()] == ["concealed"]
    assert not heard.damaged(stop_s=8).any()
    assert not heard.damaged(10.2).any()


def test_a_fixed_delay_holds_on_a_real_lte_trace(data):
    link = lte(data)
    are_late = []

    def network(sent_s, n_bytes):
        arrival_s = link(sent_s, n_bytes)
        are_late.append(1000 * (arrival_s - sent_s) + OVERHEAD_MS > 100)
        return arrival_s

    heard = converse(25, network, settings="[audio]\ndelay_ms = 100")
    assert heard.delays() == pytest.approx(100, abs=0.03)
    assert {dropout.what for dropout in heard.glitches()} == {"concealed"}
    concealed_ms = 1000 * sum(dropout.seconds for dropout in heard.glitches())
    assert concealed_ms == pytest.approx(sum(are_late) * BLOCK_MS, rel=0.03)


@pytest.mark.parametrize("shift_ms", [0.3, 2.5, 10])
@pytest.mark.parametrize("sides", ["sender", "receiver", "sender and receiver"])
@pytest.mark.slow
def test_an_xrun_costs_a_few_blocks_and_no_lasting_delay(sides, shift_ms):
    xruns = ((3.03, shift_ms / 1000),)
    sender = Card(xruns=xruns * ("sender" in sides))
    receiver = Card(ppm=APART_PPM, xruns=xruns * ("receiver" in sides), start_s=0.0011)
    heard = converse(6.6, direct(), sender, receiver)
    concealed_ms = 1000 * sum(dropout.seconds for dropout in heard.glitches("concealed"))
    assert concealed_ms < (shift_ms + 3 * BLOCK_MS if sides == "sender" else 0.001)
    assert heard.damaged().sum() <= 2
    before_ms = heard.delays(2, 3).mean()
    assert heard.delays(3.8).max() < before_ms + BLOCK_MS
    assert heard.delays(6.2) == pytest.approx(before_ms, abs=0.1)


@pytest.mark.parametrize(
    ("sender", "receiver"),
    [
        (Card(44_100, 128, ppm=80), Card(48_000, 64)),
        (Card(48_000, 64), Card(44_100, 512, ppm=80)),
        (Card(96_000, 1024), Card(48_000, 128, ppm=-80)),
        (Card(48_000, 100), Card(96_000, 256)),
        (Card(16_000, 160), Card(48_000, 128, ppm=80)),
    ],
    ids=lambda card: f"{card.sfreq}/{card.block}",
)
def test_the_two_ends_may_differ_in_rate_and_block(sender, receiver):
    heard = converse(5, Network(jitter_s=0.0005), sender, receiver)
    assert_flawless(heard, sender.sfreq)
    blocks_ms = 1000 * (sender.block_s + 2 * receiver.block_s)
    half_width_ms = 12_000 / min(sender.sfreq, receiver.sfreq)
    assert heard.delays().max() < 15.5 + blocks_ms + half_width_ms + 0.35


def test_a_restarted_sender_is_heard_again_at_the_same_delay():
    heard = converse(5, Network(), restart_s=3)
    assert heard.damaged(3.1, 3.5).all()  # its card warms up
    assert not heard.damaged(3.8).any()
    assert heard.delays(3.8) == pytest.approx(LEVEL_MS, abs=0.5)
    assert heard.glitches("concealed")[0].seconds == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("lost_s", [0.003, 0.3])
def test_skipped_frames_are_concealed_in_their_place(lost_s):
    network = Network()
    heard = converse(4.5, lambda at_s, n: None if 3 < at_s < 3 + lost_s else network(at_s, n))
    (dropout,) = heard.glitches()
    assert dropout.what == "concealed"
    assert lost_s <= dropout.seconds < lost_s + 3 * BLOCK_MS / 1000
    assert not heard.damaged(3.06 + lost_s).any()
    assert np.ptp(heard.delays()) < 0.2


def test_frames_skipped_while_the_route_gets_slower_are_not_waited_for():
    network = Network(extra_s=lambda sent_s: 0.3 * (sent_s > 3))
    heard = converse(5, lambda at_s, n: None if 3.5 < at_s < 3.51 else network(at_s, n))
    assert heard.damaged(3.5).sum() <= 3


def test_sound_at_a_long_fixed_delay_fades_in():
    packets = [
        Packet(1, first, 48_000, first / 48_000, 1 / 48_000, np.ones((1, 480), dtype=np.float32))
        for first in range(0, 48_000, 480)
    ]
    playout = PlayoutBuffer(packets[0], 48_000, fixed_delay_s=0.5)
    played = []
    for packet in packets:
        playout.add(packet, packet.time_s + 0.01)
        played.append(playout.render(packet.time_s + 0.01, packet.time_s + 0.02, 480, 1 / 48_000))
    sound = np.concatenate(played, axis=1)[0]
    assert sound[-1] == pytest.approx(1, abs=0.001)
    assert abs(np.diff(sound)).max() < 0.001
    assert not any(isinstance(entry, Glitch) for entry in playout.log)
