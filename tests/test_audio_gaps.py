import numpy as np
import pytest

from dyadlink.audio_gaps import CAPTURE_GAP, EXPORT_GAP, SPEECH_GAP


@pytest.mark.parametrize(
    ("rule", "tolerance_ms"), [(CAPTURE_GAP, 0.2), (EXPORT_GAP, 0.3), (SPEECH_GAP, 1.0)]
)
def test_a_step_of_either_sign_beyond_the_tolerance_is_a_gap(rule, tolerance_ms):
    steps_s = np.array([-1.01, -0.99, 0, 0.99, 1.01]) * tolerance_ms / 1000
    expected = [True, False, False, False, True]
    assert rule.is_gap(steps_s).tolist() == expected
    assert [rule.is_gap(step_s) for step_s in steps_s.tolist()] == expected
