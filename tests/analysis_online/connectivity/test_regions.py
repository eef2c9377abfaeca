import numpy as np
import pytest
from pydantic import ValidationError

from dyadlink.analysis_online.plan import make_plan
from dyadlink.config import Analysis
from dyadlink.signals import Channel, Signal
from rig.engine_driver import VOICE_B, A, B, engine_for, follower, last_window
from rig.people import SECOND, WindowSeries

BETA = {"bands": {"beta": (15, 20)}, "hop_s": 0.25}


def plan_for(names_by_brain, **regions):
    layout = {
        brain: tuple(Channel(name, "eeg", "volts") for name in names)
        for brain, names in names_by_brain.items()
    }
    return make_plan(Analysis(regions=regions), layout)


def test_one_region_can_name_eeg_and_meg_channels_as_people_type_them():
    plan = plan_for(
        {A: ["Oz", "Fz", "FCz"], B: ["MEG 0113", "MEG0621"]}, front=[" fz", "FCZ", "meg 0621"]
    )
    assert plan.regions == {"a": {"front": [1, 2]}, "b": {"front": [1]}}
    assert plan.notes == []
    assert str(plan.measures[-1]) == "interbrain a b beta front front"


def test_a_name_that_nobody_has_and_a_participant_without_the_region_get_a_warning():
    plan = plan_for({A: ["Oz", "Fz"], B: ["A1"]}, front=["Fz", "Ozz"], side="T7")
    misspelt, without, empty = plan.notes
    assert 'analysis.regions.front goes without "Ozz"' in misspelt
    assert 'the nearest is "Oz"' in misspelt
    assert "Participant b has no channel in analysis.regions.front" in without
    assert 'analysis.regions.side goes without "T7"' in empty
    assert not any(measure.is_regional for measure in plan.measures)


@pytest.mark.parametrize("regions", [{"empty": []}, {f"r{at}": ["Cz"] for at in range(13)}])
def test_an_empty_region_and_too_many_are_refused(regions):
    with pytest.raises(ValidationError, match=r"at (least 1|most 12) item"):
        Analysis(regions=regions)


@pytest.mark.parametrize(("n_one", "n_other"), [(7, 9), (70, 50)])
@pytest.mark.slow
def test_coupling_between_two_regions_is_above_chance_there_and_nowhere_else(n_one, n_other):
    rng = np.random.default_rng(1)
    n = 32 * SECOND
    sound = rng.random((1, n))
    shared = rng.normal(size=n)
    one = rng.normal(size=(n_one, n))
    other = rng.normal(size=(n_other, n))
    one[:2] += 2 * shared
    other[4:7] += 2 * shared
    other[:2] = follower(sound, 10, 2, 0.1, 2)
    one[1, 20 * SECOND] = np.nan
    data = {A: one, B: other, VOICE_B: sound}
    regions = {"front": ["C0", "c1"], "back": ["c4", "c5", "c6"]}
    series = WindowSeries(data, regions=regions, measures=["coherence"], **BETA)
    p = np.nanmedian([window.scores.p for window in series.windows[-20:]], axis=0)
    found = [m for m, own in zip(series.plan.measures, p, strict=True) if own < 0.04]
    assert [str(measure) for measure in found if measure.is_regional] == [
        "interbrain a b beta front back",
        "interbrain_partial a b beta front back",
        "brain_audio b b beta front",
        "coherence a b beta front back",
    ]
    pairs = last_window(data, **BETA).pairs["interbrain", "a", "b"]
    value = series.of("value", source_region="front", target_region="back")[-1]
    assert value == pytest.approx(pairs[0, :2, 4:7].mean(), abs=1e-6)
    plain = WindowSeries(data, **BETA)
    np.testing.assert_allclose(series.of("chance"), plain.of("chance"), atol=1e-6)


def test_of_four_people_only_the_coupled_pair_is_above_chance():
    rng = np.random.default_rng(2)
    n = 36 * SECOND
    data = {Signal("brain", name): rng.normal(size=(k, n)) for k, name in enumerate("abcd", 2)}
    data |= {Signal("spoken", name): rng.random((1, n)) for name in "abcd"}
    shared = rng.normal(size=n)
    for name, speaker in ("ac", "ba", "dc"):
        data[Signal("brain", name)] += 6 * data[Signal("spoken", speaker)]
    for name in "bc":
        data[Signal("brain", name)] += 3 * shared
    engine = engine_for(data, **BETA | {"hop_s": 0.5})
    window = engine.push(data)[-1]
    assert len(window.scores.value) == 6 + 6 + 16
    high = (window.scores.p < 0.05) & (window.scores.value > 0.4)
    between = [m[:3] for m, h in zip(engine.plan.measures, high, strict=True) if h]
    assert [link for link in between if link[0] == "interbrain"] == [
        ("interbrain", "a", "d"),
        ("interbrain", "b", "c"),
    ]
    assert ("brain_audio", "c", "d") in between
    assert ("interbrain_partial", "b", "c") in between
    assert ("interbrain_partial", "a", "d") not in between
