import re

import mne
import numpy as np
import pytest

from dyadlink.notices import Code
from rig.boxes import Box
from rig.lab import Xdf
from rig.waiting import wait_for


def test_triggers_at_one_site_reach_the_box_of_the_other_once(lab):
    samples = np.random.default_rng(0).normal(0, 1e-5, (2, 120_000))
    samples[1] = 0
    for start, code in [(500, 17), (515, 17), (1200, -32765)]:
        samples[1, start : start + 5] = code
    samples[1, 500] = 16
    info = mne.create_info(["Cz", "STI101"], 1000, ["eeg", "stim"])
    path = lab.folder / "b_raw.fif"
    mne.io.RawArray(samples, info, verbose="error").save(path, verbose="error")
    with Box("mmbt-s", lab.folder / "port") as box:
        session = lab.session(
            a=f"""
            [sites.a.amplifiers.eeg]
            driver = "simulated"
            n_channels = 2
            sfreq = 1000
            hidden_delay_ms = 23
            triggers = "STI"
            [sites.a.trigger_box]
            driver = "mmbt-s"
            port = '{box.port}'
            codes = {{ go = 5 }}
            remote_offset = 64
            amplifiers_at = "b"
            max_late_ms = 60000
            """,
            b=f"amplifiers.eeg = {{ driver = 'file', path = '{path}', triggers.mask = 0xFF }}",
        )
        a, b = lab.run(session, "a"), lab.run(session, "b")
        a.wait_for_notice(Code.SESSION_STARTED)
        wait_for(lambda: 67 in box.words, lambda: f"three pulses in {box.words}:\n{a.said}")
        lab.dyadlink("mark", "Go", "--site", "a")
        wait_for(lambda: 5 in box.words, "the fourth")
        lab.dyadlink("mark", "no code", "--site", "a")
        wait_for(lambda: b"no code" in (lab.folder / "b" / "b.xdf").read_bytes(), "the last marker")
        a.press_ctrl_c()
        b.press_ctrl_c()
        a.wait_to_end()
        (count,) = a.notices(Code.TRIGGERS_SENT)
        assert re.search(r"\d+", count.message)[0] == "4"
        b.wait_to_end()
        box.wait_for_bytes(bytes([0, 81, 81, 67, 5, 0]))

    here, there = (Xdf(lab.folder / site / f"{site}.xdf") for site in "ab")
    for xdf in (here, there):
        times_s, texts = zip(*xdf.texts("markers"), strict=True)
        assert texts == ("17", "17", "3", "Go", "no code")
        assert np.array(times_s[:3]) - xdf.start_s == pytest.approx([0.5, 0.515, 1.2], abs=0.0004)
    # The amplifier at a is cabled to the box. Its copies of the pulses are no further markers.
    sent, seen = here.events("trigger"), here.events("trigger_seen")
    assert [event["code"] for _, event in seen] == [81, 81, 67, 5]
    for (sent_s, event), (seen_s, _) in zip(sent, seen, strict=True):
        assert seen_s - sent_s == pytest.approx(0.0235, abs=0.0006 + event["took_s"] / 2)
