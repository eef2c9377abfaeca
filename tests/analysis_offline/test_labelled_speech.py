"""Each participant gets their own labelled speech, or the dyad is refused."""

from pathlib import Path

import pytest

from dyadlink.analysis_offline.sources.labels.speech import read_speech
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.errors import DyadlinkError

SECONDS = 60
A = [(1, 14), (31, 44)]
B = [(16, 29), (46, 59)]


def said(spans, label="speech"):
    return [(*span, label) for span in spans]


def textgrid(*tiers, end_s=SECONDS):
    """A tier is its name and its intervals, or None for points."""
    text = f'File type = "ooTextFile"\n"TextGrid" 0 {end_s} <exists> {len(tiers)}\n'
    for name, intervals in tiers:
        kind = "TextTier" if intervals is None else "IntervalTier"
        text += f'"{kind}" "{name}" 0 {end_s} {len(intervals or [])}\n'
        text += "".join(f'{start} {stop} "{label}"\n' for start, stop, label in intervals or [])
    return text


def rttm(recording="talk", **speakers):
    return "".join(
        f"SPEAKER {recording} 1 {start} {stop - start} <NA> <NA> {name} <NA> <NA>\n"
        for name, spans in speakers.items()
        for start, stop in spans
    )


@pytest.fixture
def read(tmp_path):
    def read_dyad(*texts, tiers=(None, None)):
        """Takes one file for both A and B, or one for each."""
        paths = [tmp_path / f"labels{number}" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        entries = [
            ParticipantEntry(name, sound=Path("talk.wav"), turns=path, tier=tier)
            for name, path, tier in zip("AB", (paths[0], paths[-1]), tiers, strict=True)
        ]
        return read_speech("dyad 1", entries, SECONDS)

    return read_dyad


BOTH = textgrid(("A", said(A)), ("B", said(B)))
NAMES_AS_LABELS = textgrid(("speaker", said(A, "A") + said(B, "b")))
# The files, the column `tier`, and how many notes say what was guessed or passed over.
READ = {
    "a tier each": ([BOTH], (None, None), 0),
    "swapped by the table": ([rttm(A=B, B=A)], ("B", "A"), 0),
    "a file each": ([rttm(x=A), rttm(x=B)], (None, None), 2),
    "names as labels": ([NAMES_AS_LABELS], (None, None), 1),
    "names as labels, and the tier copied": ([NAMES_AS_LABELS], ("speaker", "speaker"), 1),
    "labels that the table names": (
        [textgrid(("who", said(A, "S1") + said(B, "S2")))],
        ("S1", "S2"),
        1,
    ),
    "words that are names too": (
        [textgrid(("L", [(1, 14, "a"), (31, 44, "b")]), ("R", said(B, "a")))],
        ("L", "R"),
        0,
    ),
    "a corpus, by the audio": ([rttm("other", A=B, B=A) + rttm(A=A, B=B)], (None, None), 1),
    "a corpus, by the dyad": ([rttm("dyad 2", A=B) + rttm("Dyad 1", A=A, B=B)], (None, None), 1),
    "a third speaker": ([rttm(A=A, B=B, C=[(0, 1)])], (None, None), 1),
    "unused tiers of one name": (
        [textgrid(("A", said(A)), ("x", []), ("x", []), ("B", said(B)))],
        (None, None),
        0,
    ),
}


@pytest.mark.parametrize("case", READ)
def test_each_gets_their_own_speech(read, case):
    texts, tiers, n_notes = READ[case]
    labels = read(*texts, tiers=tiers)
    assert labels.speech == {"A": A, "B": B}
    assert labels.warnings == []
    assert sum("speaks for 26 s" in text for text in labels.descriptions) == 2
    assert len(labels.descriptions) == 2 + n_notes


IN_WORDS = [(1, 7), (7, 14.001), (31, 44)]
REFUSED = {
    "one tier": ([textgrid(("words", said(A + B)))], (None, None), "would both have"),
    "one speaker": ([rttm(speech=A + B)], (None, None), "would both have"),
    "a copied tier": ([BOTH], ("A", "a"), "would both have"),
    "a tier that is the partner's": ([BOTH], ("B", None), "would both have"),
    "a copied file": ([rttm(x=A), textgrid(("y", said(IN_WORDS)))], (None, None), "same times"),
    "words and phones": (
        [textgrid(("words", said(A)), ("phones", said(IN_WORDS)))],
        ("words", "phones"),
        "same times",
    ),
    "swapped files": ([rttm(B=B), rttm(A=A)], (None, None), 'labels only "B"'),
    "points": ([textgrid(("A", None), ("x", said(B)))], (None, "x"), "has points"),
    "a name twice": ([textgrid(("A", said(A)), ("A", said(B)))], (None, None), "two tiers named"),
    "a corpus": ([rttm("x", A=A) + rttm("y", B=B)], (None, None), "labels 2 recordings"),
    "other audio": ([rttm(A=A, B=[(16, 70)])], (None, None), "the labels of this audio"),
    "milliseconds": ([rttm(A=[(1000, 14_000)], B=B)], (None, None), "in milliseconds"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_labels_that_cannot_be_theirs_are_refused(read, case):
    texts, tiers, sentence = REFUSED[case]
    with pytest.raises(DyadlinkError, match=sentence):
        read(*texts, tiers=tiers)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (textgrid(("A", said([(-20, 14)])), ("B", said(B))), "20 s before the audio"),
        (textgrid(("A", said(A)), ("B", [])), '"B" counts as silent'),
        (textgrid(("A", said(A)), ("B", said(B)), end_s=600), "ends at 600 s"),
        (rttm(A=[(0, 0.5)], B=[(0.5, 1)]), "speech ends at 1 s"),
        (rttm(A=[(0, 50)], B=[(10, 50)]), "at once for 80 %"),
    ],
)
def test_labels_that_may_not_fit_get_a_warning(read, text, words):
    (warning,) = read(text).warnings
    assert words in warning


def test_rest_is_a_tier_or_a_label(read):
    rest = said([(59, 60)], "Rest")
    as_tier = textgrid(("A", said(A)), ("rest", rest), ("B", said(B)))
    as_label = textgrid(("who", said(A, "A") + said(B, "B") + rest))
    for text in (as_tier, as_label):
        assert read(text)[:2] == ({"A": A, "B": B}, [(59, 60)])
    assert read(BOTH).rest is None
