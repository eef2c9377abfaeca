import numpy as np
import pytest

from rig.engine_driver import VOICE_B, A, B, cuts, engine_for, follower, last_window, part, run

N = 20 * 128


@pytest.fixture
def dyad():
    rng = np.random.default_rng(1)
    voice = rng.random((1, N))
    return {A: follower(voice, 13, 3, 0.3, 2), B: rng.normal(size=(2, N)), VOICE_B: voice}


def trf_of(engine):
    return engine.trfs()["a"]["always"]


def test_no_result_depends_on_how_the_data_are_cut(dyad):
    whole, values = run(dyad)
    engine = engine_for(dyad)
    windows = [w for a, b in cuts(N, 100, seed=1) for w in engine.push(part(dyad, a, b))]
    assert [window.end_s for window in windows] == list(np.arange(32, 161) / 8)
    assert np.array_equal([window.scores.value for window in windows], values, equal_nan=True)
    assert np.array_equal(trf_of(engine).weights, trf_of(whole).weights)
    assert trf_of(engine).r == trf_of(whole).r > 0.4


def test_volts_teslas_and_a_quiet_microphone_give_the_same_results(dyad):
    plain, values = run(dyad)
    units = np.array([[1e-5], [1e-13], [1e-11]])
    scaled, same = run({A: dyad[A] * units, B: dyad[B] * 1e-15, VOICE_B: dyad[VOICE_B] * 1e-4})
    np.testing.assert_allclose(same, values, atol=1e-6)
    assert trf_of(scaled).r_by_channel == pytest.approx(trf_of(plain).r_by_channel, abs=1e-6)
    assert abs(trf_of(scaled).weights / units * 1e-4 - trf_of(plain).weights).max() < 1e-11


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_sample_costs_the_window_that_it_ends_and_is_left_out_of_the_next(dyad, bad):
    clean, expected = run(dyad)
    dyad[A][:, 6 * 128] = bad
    engine, values = run(dyad)
    ends_s = np.arange(32, 161) / 8
    with_a = np.array(["a" in (m.source, m.target) for m in engine.plan.measures])
    lost = np.isnan(values) & ~np.isnan(expected)
    plain = np.array([m.measure != "interbrain_partial" for m in engine.plan.measures])
    assert np.array_equal(lost[:, plain], np.outer(ends_s == 6.125, with_a[plain]))
    assert abs(values - expected)[-1, plain].max() < 1e-5
    assert abs(values - expected)[-1].max() < 0.05
    assert trf_of(engine).r == pytest.approx(trf_of(clean).r, abs=0.05)


@pytest.mark.parametrize("level", [0.0, 0.262])
@pytest.mark.slow
def test_a_flat_channel_is_left_out_of_the_means_and_never_counted_as_zero(dyad, level):
    without, expected = run(dyad | {A: dyad[A][1:]})
    dyad[A][0] = level
    engine, values = run(dyad)
    assert np.isnan(last_window(dyad).pairs["interbrain", "a", "b"][:, 0]).all()
    np.testing.assert_allclose(values, expected, atol=1e-6)
    assert np.isnan(trf_of(engine).r_by_channel[0])
    assert trf_of(engine).r == pytest.approx(trf_of(without).r, abs=1e-12)


def test_a_value_that_repeats_once_is_not_a_flat_channel_at_the_shortest_hop(dyad):
    dyad = part(dyad, 0, 300)
    dyad[A][:, 200] = dyad[A][:, 199]
    values = run(dyad, hop_s=1 / 128, window_s=1, bands={"beta": (15, 20)})[1]
    assert np.isfinite(np.delete(values[20:], 1, axis=1)).all()


def test_a_silent_voice_has_no_plv_and_no_r(dyad):
    engine, values = run(dyad | {VOICE_B: np.zeros((1, N))})
    assert np.isnan(values).all(axis=0).tolist() == [False] * 8 + [True] * 8
    assert trf_of(engine).r is None


@pytest.mark.parametrize("before", [16, 800, 805])
@pytest.mark.slow
def test_skipped_hops_count_as_missing_and_keep_the_time_grid(dyad, before):
    engine = engine_for(dyad, first_s=100.0)
    after = before + 50 * 16
    windows = engine.push(part(dyad, 0, before)) + engine.skip(0) + engine.skip(50)
    windows += engine.push(part(dyad, after, N))
    for rows in dyad.values():
        rows[:, before:after] = np.nan
    assert [window.end_s for window in windows] == list(100 + np.arange(32, 161) / 8)
    np.testing.assert_allclose(
        [window.scores.value for window in windows], run(dyad)[1], atol=1e-12
    )


def test_a_transposed_array_is_refused(dyad):
    with pytest.raises(ValueError, match=r'"b brain" must be given as \(2, 2560\)'):
        engine_for(dyad).push(dyad | {B: dyad[B].T})


def test_a_masked_pair_is_the_plv_of_what_is_left_and_too_little_left_is_no_value():
    rng = np.random.default_rng(3)
    one = rng.normal(size=(4, 10 * 128))
    other = one[:3].copy()
    one[1, -300:-290] = np.nan  # one hop, and three in which the filter settles
    one[2, -400:-100] = np.nan
    window = last_window({A: one, B: other}, bands={"beta": (15, 20)})
    (pairs,) = window.pairs["interbrain", "a", "b"]
    assert pairs[1, 1] == pytest.approx(1, abs=0.01)
    assert np.isnan(pairs).tolist() == [[False] * 3, [False] * 3, [True] * 3, [False] * 3]
    assert window.scores.value[0] == pytest.approx(np.nanmean(pairs))
    assert window.scores.left_out[0] == pytest.approx((4 / 32 + 1) / 4)


@pytest.mark.parametrize("lost_s", [1.125, 15, 40])
def test_no_window_that_touches_a_loss_has_a_value_and_a_skip_is_the_same(lost_s):
    rng = np.random.default_rng(4)
    stop = round((20 + lost_s) * 128)
    data = {who: rng.normal(size=(2, stop + 16 * 128)) for who in (A, B)}
    skipping = engine_for(data, bands={"beta": (15, 20)})
    skipped = skipping.push(part(data, 0, 20 * 128)) + skipping.skip(round(lost_s * 8))
    skipped += skipping.push(part(data, stop, None))
    for rows in data.values():
        rows[:, 20 * 128 : stop] = np.nan
    windows = engine_for(data, bands={"beta": (15, 20)}).push(data)
    for ours, theirs in zip(windows, skipped, strict=True):
        assert np.isnan(ours.scores.value[0]) == (20 < ours.end_s < 24 + lost_s)
        np.testing.assert_allclose(
            [ours.scores.value, ours.scores.chance, ours.scores.p],
            [theirs.scores.value, theirs.scores.chance, theirs.scores.p],
            atol=1e-6,
        )
    assert np.isfinite(windows[-1].scores.p[0])
