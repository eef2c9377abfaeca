import pytest

from dyadlink.monitor.verdicts import make_verdicts


def site(name, **changes):
    well = {"phase": "ended", "has_failed": False, "stalled": [], "microphones": []}
    return {"name": name} | well | changes


@pytest.mark.parametrize(
    ("is_complete", "other", "level", "headline"),
    [
        (True, {}, "good", "Recorded and saved"),
        (False, {}, "bad", "Ended incomplete"),
        (True, {"has_failed": True}, "bad", "Saved here, incomplete at b"),
        (True, {"stalled": ["eeg"], "phase": "running"}, "bad", "Saved here, incomplete at b"),
        (True, {"phase": "not connected"}, "warn", "Saved here, b unknown"),
        (True, {"phase": "running"}, "warn", "Saved here, b goes on"),
    ],
)
def test_the_last_word_is_good_only_if_it_is_so_at_every_site(is_complete, other, level, headline):
    status = {"site": "a", "phase": "ended", "elapsed_s": 60, "mixer": None}
    status |= {"sites": [site("a"), site("b", **other)], "ending": {"is_complete": is_complete}}
    verdict = make_verdicts(status)["recording"]
    assert (verdict.level, verdict.headline) == (level, headline)
