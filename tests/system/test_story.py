"""Real EEG of a listener, played through two live sites."""

import numpy as np
import pytest

from rig.lab import read_summary, read_table
from rig.story import replay, story


def test_the_same_files_give_the_same_numbers_through_two_live_sites(lab, data):
    session = story(lab, data, data / "story/listener-1_raw.fif")
    for site in [lab.run(session, name, 15) for name in "ab"]:
        site.wait_to_end()
    offline = replay(lab, session, "--duration", 15)
    for name in "ab":
        results = lab.folder / name / "results"
        live = read_summary(results)["trf"]["listener"]["always"]
        assert live["r"] == pytest.approx(offline["r"], abs=1e-3)
        for key, (_, values) in read_table(lab.folder / "results").items():
            assert np.isfinite(values[16:]).all()
            np.testing.assert_allclose(read_table(results)[key][1], values, atol=1e-3)
