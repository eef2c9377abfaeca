"""Three sites, of which two are behind firewalls; and one site with two people in a room."""

import filecmp
import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from dyadlink.notices import Code
from dyadlink.simulation import Dyad
from rig import groups, hosts
from rig.exporting import export
from rig.lab import DYADLINK, Lab, Xdf, read_table

SECONDS = 5
RATES = {"a": 250, "b": 500, "c": 256}
PEOPLE = dict(zip(RATES, ("p1", "p2", "p3"), strict=True))
CALL = "import socket, sys; socket.create_connection((sys.argv[1], 7400), 0.5)"
VOICES = "audio = { simulated = true }\n"


def planted(name, sfreq):
    return groups.brain(name, np.arange(SECONDS * sfreq) / sfreq)


def assert_coupled_as_planted(results, pairs):
    table = read_table(results)
    assert {key[1:3] for key in table if key[0] == "interbrain"} == set(pairs)
    for pair in pairs:
        for band in groups.BANDS_HZ:
            times_s, plv = table["interbrain", *pair, band]
            np.testing.assert_array_equal(times_s, np.arange(4, SECONDS + 0.1, 0.125))
            assert plv.min() > 0.85 if band == groups.COUPLED[pair] else plv.max() < 0.5


def assert_exported_as_planted(raw, name):
    assert (raw.ch_names, raw.n_times) == (groups.channels(name), SECONDS * raw.info["sfreq"])
    truth, inner = groups.brain(name, raw.times), slice(100, -100)
    # A millisecond would leave 8 %.
    assert (raw.get_data() - truth)[:, inner].std() < 0.08 * truth.std()


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """The clock's site only dials. It meets c at the relay, and both call b, on the same host."""
    if missing := hosts.what_is_missing():
        pytest.skip(missing)
    with hosts.Firewalled(clocks_apart_s=5000) as net, Lab(tmp_path_factory.mktemp("three")) as lab:
        # Without the firewall this would be refused, and not time out.
        call = [*net.b.prefix, sys.executable, "-c", CALL, net.a.address]
        assert "TimeoutError" in subprocess.run(call, capture_output=True, text=True).stderr
        sites = {
            site: VOICES
            + groups.save(
                lab.folder / f"{name}_raw.fif",
                planted(name, RATES[site]),
                groups.channels(name),
                RATES[site],
            )
            for site, name in PEOPLE.items()
        }
        sites["c"] += '\nshare = "full"'
        session = groups.session(lab, sites, listeners="b", host=net.relay.address)
        key = lab.folder / "relay.key"
        relay = lab.start([*DYADLINK, "relay", session, "--key", key], host=net.relay)
        places = {"a": net.a, "b": net.relay, "c": net.b}
        for site in [lab.run(session, name, host=host) for name, host in places.items()]:
            site.wait_to_end()
        relay.press_ctrl_c()
        relay.wait_to_end()
        lab.at_relay = relay.notices(Code.RELAY_PEER_CONNECTED)
    return lab


def test_the_relay_names_the_two_sites_that_need_it(three):
    words = {word for notice in three.at_relay for word in re.findall(r"\w+", notice.message)}
    assert words & {*RATES} == {"a", "c"}


def test_every_site_gives_all_three_pairs_as_planted_and_the_same_numbers(three):
    assert_coupled_as_planted(three.folder / "a/results", groups.COUPLED)
    tables = [three.folder / site / "results/synchrony.tsv" for site in RATES]
    assert all(filecmp.cmp(tables[0], other, shallow=False) for other in tables[1:])


def test_every_site_gets_both_other_voices_to_16_bits_and_all_markers(three):
    truth = Dyad(seed=0, n_people=3)
    turns = [f"p{turn.person + 1} takes the turn" for turn in truth.turns(0, SECONDS)]
    for site, own in PEOPLE.items():
        for person, name in enumerate(PEOPLE.values()):
            if name != own:
                heard, sfreq = soundfile.read(three.folder / f"{site}/{site}_heard-from-{name}.wav")
                spoken = truth.voice(person).read(0, SECONDS * sfreq)[0]
                assert np.abs(heard - spoken).max() <= 2**-16 < spoken.std()
        markers = Xdf(three.folder / site / f"{site}.xdf").texts("markers")
        assert [text for _, text in sorted(markers)] == turns


def test_raw_data_reach_both_others_whole_but_only_from_the_site_that_shares_them(three):
    recordings = {site: Xdf(three.folder / site / f"{site}.xdf") for site in RATES}
    for site, recording in recordings.items():
        raw = {name for name, s in recording.streams.items() if s["info"]["type"] == ["EEG"]}
        assert raw == {f"{site} eeg", *(["copy of c eeg"] if site != "c" else [])}
    for site in "ab":
        np.testing.assert_array_equal(
            recordings[site]["copy of c eeg"][1], recordings["c"]["c eeg"][1]
        )


def test_export_lines_up_all_three_and_takes_a_copy_for_a_missing_recording(three):
    raws, report = export(three.folder, sources=[three.folder / site for site in "ab"])
    assert 'Amplifier "eeg" at c is taken from the copy at' in " ".join(report["notes"])
    for name in PEOPLE.values():
        assert_exported_as_planted(raws[name], name)


def test_two_people_in_one_room_on_one_amplifier_need_no_link(lab):
    both = np.vstack([planted(name, 500) for name in ("p1", "p2")])
    names = groups.channels("p1") + groups.channels("p2")
    people = "[participants]\n" + "".join(
        f'p{n} = {{ site = "a", amplifier = "eeg", microphone = {n}, '
        f'channels = ["p{n}-sensor0..p{n}-sensor5"] }}\n'
        for n in (1, 2)
    )
    site = VOICES + groups.save(lab.folder / "both_raw.fif", both, names, 500)
    lab.run(groups.session(lab, {"a": site}, "", people), "a").wait_to_end()
    assert_coupled_as_planted(lab.folder / "a/results", [("p1", "p2")])
    raws, _ = export(lab.folder, sources=[lab.folder / "a"])
    for person, name in enumerate(("p1", "p2")):
        assert_exported_as_planted(raws[name], name)
        spoken, sfreq = soundfile.read(lab.folder / f"a/a_spoken-by-{name}.wav")
        np.testing.assert_array_equal(
            spoken, Dyad(seed=0).voice(person).read(0, SECONDS * sfreq)[0]
        )
