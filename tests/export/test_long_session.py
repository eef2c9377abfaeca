"""The first half minute of benchmarks/long_session.py."""

import numpy as np

from rig.lab import read_table
from rig.long_session import LongSession


def test_six_clocks_that_drift_apart_leave_brains_and_voices_within_a_fifth_of_a_ms(tmp_path):
    with LongSession(tmp_path, 30) as session:
        session.run(10)
        errors_s = session.run(30).errors_s
    assert len(errors_s) == 6
    # By the nominal rates the brains would be 40 ms apart, and the voices 3 ms.
    assert np.abs(list(errors_s.values())).max() < 0.0002
    for site in session.sites:
        assert (session.recorder.samples_written(site.stream), site.concealed_s) == (
            site.sampled,
            0,
        )
    assert read_table(tmp_path / "results")["interbrain", "p1", "p2", "theta"][1].min() > 0.99
