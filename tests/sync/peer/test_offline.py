import numpy as np
import pytest

from dyadlink.sync.peer.offline import fit_peer_clock
from rig.simulated_path import BOOTED_S, Path, during, track_live


def test_a_session_of_one_minute_is_within_a_tenth_of_a_millisecond_from_its_first_sample():
    local_s = BOOTED_S + np.arange(2, 62.0)
    for seed in range(50):
        probes, true_offset_at = Path(seconds=62).run(seed)
        track = fit_peer_clock(probes)
        assert abs(track.offset_at(local_s) - true_offset_at(local_s)).max() < 0.0001
        assert track.drift_ppm == pytest.approx(80, abs=3)
        assert track.unsynchronised_in(local_s[0], local_s[-1]) == []


def test_silence_is_unsynchronised_also_at_the_ends_and_the_bound_grows_in_it():
    probes, true_offset_at = Path(seconds=400, lost=lambda rng, t: during(t, (100, 300))).run(1)
    track = fit_peer_clock(probes)
    spans_s = np.array(track.unsynchronised_in(BOOTED_S - 60, BOOTED_S + 1000)) - BOOTED_S
    assert spans_s == pytest.approx(np.array([[-60, 0], [100, 300], [400, 1000]]), abs=0.2)
    local_s = BOOTED_S + np.array([50, 200, 450])
    assert abs(track.offset_at(local_s) - true_offset_at(local_s)).max() < 0.0001
    probed_s, between_s, beyond_s = track.bound_at(local_s)
    assert probed_s + 0.001 < min(between_s, beyond_s) < 0.02


@pytest.mark.parametrize("size_s", [60, -60])
def test_a_minute_of_sleep_at_either_site_is_found_and_the_rest_is_right(size_s):
    """If the first site sleeps we hear nothing meanwhile; if we do, our clock stands still."""
    lost = lambda rng, t: during(t, (200, 200.2 + max(0, -size_s)))  # noqa: E731
    probes, true_offset_at = Path(seconds=600, steps=((200.1, size_s),), lost=lost).run(2)
    track = fit_peer_clock(probes)
    local_s = BOOTED_S + np.arange(0, 600, 0.25)
    assert np.array(track.jumps) == pytest.approx(np.array([[BOOTED_S + 200, size_s]]), abs=0.2)
    assert (np.diff(track.knots) > 0).all()
    errors_s = abs(track.offset_at(local_s) - true_offset_at(local_s))
    assert (errors_s <= track.bound_at(local_s)).all()
    is_marked = during(local_s, *track.unsynchronised)
    assert errors_s[~is_marked].max() < 0.0001
    assert is_marked.mean() < 0.35

    live_s, session_s, bounds_s = track_live(probes, 600)
    assert abs(np.diff(session_s) / np.diff(live_s) - 1).max() < 600e-6
    assert 60 < bounds_s[-1] < 60.02


def test_impossible_repeated_and_stray_probes_change_nothing():
    probes, _ = Path(seconds=100).run(3)
    stray = probes[:, 900:901] + np.array([[0.01], [7], [7], [0.01]])
    impossible = np.array([[1, 7, 9, 1.01], [1, np.nan, 9, 2], [1, 2, 3, np.inf]]).T
    spoiled = np.hstack([impossible, probes[:, ::-1], probes[:, :50], stray])
    clean = fit_peer_clock(probes)
    track = fit_peer_clock(spoiled)
    local_s = probes[0, ::10]
    assert track.offset_at(local_s) == pytest.approx(clean.offset_at(local_s), abs=0.00025)
    assert track.bound_at(local_s).max() < 0.014


def test_too_few_probes_give_no_fit_and_one_group_gives_one():
    probes, true_offset_at = Path(seconds=40).run(4)
    assert fit_peer_clock(probes[:, :0]) is None
    assert fit_peer_clock(probes[:, :19]) is None
    track = fit_peer_clock(probes[:, :20])
    error_s = abs(track.offset_at(BOOTED_S + 30) - true_offset_at(BOOTED_S + 30))
    assert 0.001 < error_s < track.bound_at(BOOTED_S + 30)
