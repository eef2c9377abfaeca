"""TextGrids, against what Praat reads in them, and RTTM files."""

import parselmouth
import pytest
from parselmouth.praat import call

from dyadlink.analysis_offline.sources.labels.label_file import read_tiers
from dyadlink.errors import DyadlinkError

REAL = ["mary", "mary_longfile", "bobby_phones_elan", "michaelandsickmichael"]
LONG = """File type = "ooTextFile"
Object class = "TextGrid"

xmin = -20
xmax = 100
tiers? <exists>
size = 2
item []:
    item [1]:
        class = "TextTier"
        name = "claps"
        xmin = -20
        xmax = 100
        points: size = 1
        points [1]:
            number = 3
            mark = "clap"
    item [2]:
        class = "IntervalTier"
        name = "A"
        xmin = -20
        xmax = 100
        intervals: size = 2
        intervals [1]:
            xmin = -20
            xmax = 0.5
            text = "yes"
        intervals [2]:
            xmin = 0.5
            xmax = 100
            text = ""
"""


def spans_in(path):
    return {tier.name: tier.spans for tier in read_tiers(path)}


def by_praat(path):
    """Each tier's name, and its intervals that have a label."""
    grid = parselmouth.read(str(path))
    tiers = []
    for tier in range(1, call(grid, "Get number of tiers") + 1):
        is_of_intervals = call(grid, "Is interval tier", tier)
        n_intervals = call(grid, "Get number of intervals", tier) if is_of_intervals else 0
        intervals = [
            tuple(
                call(grid, f"Get {what} of interval", tier, number)
                for what in ("start time", "end time", "label")
            )
            for number in range(1, n_intervals + 1)
        ]
        tiers.append((call(grid, "Get tier name", tier), [one for one in intervals if one[2]]))
    return tiers


def by_us(path):
    return [(tier.name, tier.intervals) for tier in read_tiers(path)]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t").write_text(text, encoding="utf-8")
        return tmp_path / "t"

    return save


def test_real_textgrids_in_long_and_short_form_and_utf_16(data, tmp_path):
    short, long = (spans_in(data / f"textgrid/{name}.TextGrid") for name in REAL[:2])
    assert short["word"][0] == pytest.approx((0.3154, 0.6755), abs=1e-4)
    assert short == long
    for name in REAL:
        path = data / f"textgrid/{name}.TextGrid"
        assert by_us(path) == by_praat(path)
        raw = path.read_bytes()
        found = spans_in(path)
        saved = raw.decode("utf-16" if b"\0" in raw else "utf-8").replace("\r", "")
        assert any(found.values())
        for again in (saved.encode("utf-16"), saved.replace("\n", "\r\n").encode("utf-8-sig")):
            (tmp_path / "t").write_bytes(again)
            assert spans_in(tmp_path / "t") == found
        (tmp_path / "t").write_text(saved[: len(saved) * 4 // 5], encoding="utf-8")
        with pytest.raises(DyadlinkError, match="damaged"):
            read_tiers(tmp_path / "t")


@pytest.mark.parametrize("form", ["text", "short text", "chronological text"])
def test_what_praat_saves_comes_back(tmp_path, form):
    grid = call("Create TextGrid", -20, 100, "Päivi claps empty", "claps")
    call(grid, "Insert point", 2, 3, "clap")
    for time_s in (6.25e-05, 50):
        call(grid, "Insert boundary", 1, time_s)
    labels = ['"IntervalTier"\nitem [2]: xmin = 7 ! <exists>', 'she said "ɕi"']
    call(grid, "Set interval text", 1, 1, labels[0])
    call(grid, "Set interval text", 1, 3, labels[1])
    path = tmp_path / "t.TextGrid"
    call(grid, f"Save as {form} file", str(path))
    spoken = [(-20, 6.25e-05, labels[0]), (50, 100, labels[1])]
    assert by_us(path) == [("Päivi", spoken), ("claps", []), ("empty", [])]

    path.write_text("\n".join(path.read_text("utf-16").split("\n")[:-4]), encoding="utf-8")
    with pytest.raises(DyadlinkError, match="cut short"):
        read_tiers(path)
    call(grid, "Save as binary file", str(path))
    with pytest.raises(DyadlinkError, match="binary TextGrid"):
        read_tiers(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.5", "5E-1"),
        ("0.5", "+0.5"),
        ("0.5", "1/2"),
        ("0.5", '0.5 ! was 0.7, "too late"'),
        ("\n\n", "\n"),
        ("\n    ", " "),
        ("number =", "time ="),
    ],
)
def test_a_textgrid_that_was_typed_is_read_as_praat_reads_it(saved, old, new):
    path = saved(LONG.replace(old, new))
    assert by_us(path) == by_praat(path) == [("claps", []), ("A", [(-20, 0.5, "yes")])]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.5", "0,5"),
        ("-20", "\N{MINUS SIGN}20"),
        (" = ", "="),
        ('"yes"', '"he said "yes" to 5"'),
        ('text = ""', 'text = "[Non-speech]"'),
    ],
)
def test_what_a_script_writes_and_praat_would_not_is_read_as_meant(saved, old, new):
    assert spans_in(saved(LONG.replace(old, new))) == {"claps": [], "A": [(-20, 0.5)]}


@pytest.mark.parametrize(
    ("old", "new", "sentence"),
    [
        ("xmax = 0.5", "xmax = 0.5s", 'line 26, "0.5s" is not a number'),
        ("xmax = 0.5", "xmax = --undefined--", "line 26, .* is not a number"),
        ("xmax = 0.5", "xmax =", "line 27, a text stands where a number should"),
        ("xmax = 0.5", "xmax = -30", "begins at -20 s and ends at -30 s"),
        ("intervals: size = 2", "intervals: size = 1", "more intervals or tiers"),
        ('"yes"', '"yes', "damaged"),
        ('"TextGrid"', '"Pitch 1"', "Give a TextGrid"),
    ],
)
def test_a_damaged_textgrid_is_refused_with_its_line(saved, old, new, sentence):
    with pytest.raises(DyadlinkError, match=sentence):
        read_tiers(saved(LONG.replace(old, new)))


def test_a_real_rttm_file(data):
    speech = spans_in(data / "speech/sample.rttm")
    assert [s for who in speech for s in speech[who][0]] == pytest.approx([6.69, 7.12, 7.55, 8.35])


@pytest.mark.parametrize("recording", ["talk", "dyad 01", "01 02 take 3"])
@pytest.mark.parametrize("names", [("A", "B"), ("1", "2"), ("Speaker 1", "Speaker 2")])
@pytest.mark.parametrize("end", ["<NA> <NA>", "<NA>", "", "0.93 <NA>"])
def test_rttm_names_may_have_spaces_whatever_ends_the_line(saved, recording, names, end):
    lines = [
        ";; a comment <NA>",
        f"SPKR-INFO {recording} 1 <NA> <NA> <NA> unknown {names[0]} <NA> <NA>",
        f"SPEAKER {recording} 1 0.5 2 <NA> <NA> {names[0]} {end}",
        f"SPEAKER\t{recording}\t1\t3\t1,5\t<NA>\t<NA>\t{names[1]}\t{end}",
    ]
    assert spans_in(saved("\n".join(lines))) == {names[0]: [(0.5, 2.5)], names[1]: [(3, 4.5)]}


@pytest.mark.parametrize("end", ["1 <NA>", "1e-05 0", "None None", "<NA> <NA> <NA> yes"])
def test_what_follows_a_name_is_no_part_of_it(saved, end):
    assert spans_in(saved(f"SPEAKER talk 1 0 2 <NA> <NA> A {end}")) == {"A": [(0, 2)]}


@pytest.mark.parametrize(
    "line",
    [
        "SPEAKER a 1 0.5 long <NA> <NA> x",
        "SPEAKER a 0.5 2 <NA> <NA> x <NA> <NA>",
        "SPEAKER a 1 0.5 -2 <NA> <NA> x <NA> <NA>",
        "SPEAKER a 1 0.5 2 <NA> <NA>",
        "SPEAKER a 1 0.5 2 <NA> x <NA> <NA>",
        "SPEAKER a 1 0 2 <NA> <NA> xSPEAKER a 1 3 2 <NA> <NA> y",
        "SPEAKR a 1 0.5 2 <NA> <NA> x <NA> <NA>",
        "SPEAKER a 1 0 2 <NA> <NA> x <NA> <NA>SPEAKER a 1 3 2 <NA> <NA> y <NA> <NA>",
    ],
)
def test_an_rttm_line_that_lacks_a_field_or_runs_into_the_next_is_refused(saved, line):
    with pytest.raises(DyadlinkError, match="Line 2 of"):
        read_tiers(saved(f"SPEAKER a 1 9 2 <NA> <NA> x <NA> <NA>\n{line}"))
