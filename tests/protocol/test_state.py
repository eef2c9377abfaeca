"""The protocol's core against timetables worked out by hand, and against a plain stopwatch."""

import itertools
import math
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks
from dyadlink.config import load_session
from dyadlink.config.protocol import Protocol
from dyadlink.errors import DyadlinkError
from dyadlink.protocol.cues import Cues, as_marker, withdrawal
from dyadlink.protocol.schedule import make_steps, seed_of
from dyadlink.protocol.state import ProtocolState
from dyadlink.recording.merge import merge_markers
from dyadlink.streaming.messages import OperatorAction

EXAMPLES = Path(__file__).parents[2] / "examples"
START = OperatorAction(1.0, "start", "")
FIRST, SECOND = "block/talk/p1=speaker/p2=listener", "block/talk/p1=listener/p2=speaker"
REST, END = "block/quiet/p1=rest/p2=rest", "block/end"


def state_after(*actions, gap_s=2, **quiet):
    blocks = {
        "talk": {"kind": "turns", "duration_s": 10, "shuffle_speakers": False},
        "quiet": {"kind": "rest", "duration_s": 5, **quiet},
    }
    protocol = Protocol.model_validate({"gap_s": gap_s, "blocks": blocks})
    return ProtocolState(make_steps(protocol, ["p1", "p2"], 7), 7, actions)


def example(name, seed=0):
    session = load_session(EXAMPLES / f"{name}.toml")
    return ProtocolState(
        make_steps(session.protocol, list(session.participants), seed), seed, [START]
    )


def blocks(course):
    edges = [cue for cue in course.markers() if cue[1].startswith("block/")]
    assert [text for _, text in edges[1::2]] == [END] * (len(edges) // 2)
    return [(a, b, text) for (a, text), (b, _) in zip(edges[::2], edges[1::2], strict=True)]


@pytest.mark.parametrize(
    ("actions", "expected"),
    [
        ([], [(3, 13, FIRST), (15, 25, SECOND), (27, 32, REST)]),
        (
            [OperatorAction(7, "pause", "a"), OperatorAction(107, "resume", "b")],
            [(3, 7, FIRST), (107, 113, FIRST), (115, 125, SECOND), (127, 132, REST)],
        ),
        (  # two operators skip the same turn
            [OperatorAction(7, "skip", "a", 1), OperatorAction(7.2, "skip", "b", 1)],
            [(3, 7, FIRST), (9, 19, SECOND), (21, 26, REST)],
        ),
        (  # a skip leaves it paused
            [
                OperatorAction(7, "pause", "a"),
                OperatorAction(8, "skip", "a", 1),
                OperatorAction(50, "resume", "a"),
            ],
            [(3, 7, FIRST), (52, 62, SECOND), (64, 69, REST)],
        ),
        (  # a pause at the very end of a turn leaves no sliver of it
            [OperatorAction(13, "pause", "a"), OperatorAction(20, "resume", "a")],
            [(3, 13, FIRST), (22, 32, SECOND), (34, 39, REST)],
        ),
        (  # two operators repeat the same turn
            [OperatorAction(7, "repeat", "a", 0), OperatorAction(7.2, "repeat", "b", 0)],
            [(3, 7, FIRST), (9, 19, FIRST), (21, 31, SECOND), (33, 38, REST)],
        ),
        (  # on to the last block, and after the finish back to the one that was left out
            [OperatorAction(14, "goto", "a", 4), OperatorAction(50, "goto", "b", 2)],
            [(3, 13, FIRST), (16, 21, REST), (52, 62, SECOND), (64, 69, REST)],
        ),
        (  # a peer names a step that does not exist
            [OperatorAction(7, "goto", "b", 6)],
            [(3, 13, FIRST), (15, 25, SECOND), (27, 32, REST)],
        ),
    ],
)
def test_blocks_come_when_the_actions_put_them(actions, expected):
    assert blocks(state_after(START, *actions)) == expected


def test_a_block_can_wait_for_the_operator_and_a_start_can_be_at_any_block():
    assert state_after(START, wait=True).at(1e6).phase == "paused"
    assert blocks(state_after(START, OperatorAction(60, "resume", "a"), wait=True))[-1] == (
        62,
        67,
        REST,
    )
    start = state_after(wait=True).make_action("start", "a", 4, 3)
    assert state_after(start, wait=True).markers() == [
        (4, "protocol started by a with seed 7"),
        (6, REST),
        (11, END),
        (11, "protocol finished"),
    ]


@pytest.mark.parametrize(
    ("actions", "asked", "why"),
    [
        ([], ("pause", 5, 0), "has not started"),
        ([], ("start", 5, 4), "a block from 1 to 3"),
        ([START], ("start", 5, 1), "started already"),
        ([START], ("resume", 5, 0), "not paused"),
        ([START, OperatorAction(4, "pause", "b")], ("pause", 5, 0), "paused already"),
        ([START], ("skip", 13.5, 1), "over anyway"),
        ([], ("goto", 5, 2), "has not started"),
        ([START], ("goto", 5, 4), "a block from 1 to 3"),
        ([START], ("pause", 40, 0), "has finished"),
        ([START], ("rewind", 5, 0), "start, pause, resume, skip"),
    ],
)
def test_an_action_that_cannot_be_made_is_refused_with_the_reason(actions, asked, why):
    action, time_s, subject = asked
    with pytest.raises(DyadlinkError, match=why):
        state_after(*actions).make_action(action, "a", time_s, subject)


def test_a_block_that_is_paused_and_repeated_is_found_as_two_and_not_as_one_resumed():
    actions = [
        OperatorAction(5, "pause", "a"),
        OperatorAction(7, "repeat", "a", 0),
        OperatorAction(9, "resume", "a"),
    ]
    markers = state_after(START, *actions, gap_s=0).markers()
    assert (7, "protocol set back by a to block 1") in markers
    found = find_blocks(markers, BlockRules({}), end_s=20)
    assert [block.spans for block in found] == [((1, 5),), ((9, 19),), ((19, 20),)]


MOVES = st.lists(
    st.builds(
        OperatorAction,
        st.integers(2, 60).map(float),
        st.sampled_from(["pause", "resume", "skip"]),
        st.sampled_from("ab"),
        st.integers(0, 5),
    ),
    max_size=10,
)


@given(MOVES)
def test_it_is_where_a_stopwatch_that_ticks_through_the_actions_is(actions):
    ours, lengths = state_after(*actions, START), [2, 10, 2, 10, 2, 5]
    index, done, is_paused = 0, 0, False
    for second in range(1, 100):
        for action in sorted(action for action in actions if action.time_s == second):
            if action.action != "skip":
                is_paused = action.action == "pause"
            elif action.index == index:
                index, done = index + 1, 0
        at = ours.at(second + 0.5)
        if index == len(lengths):
            assert at.phase == "finished"
            break
        assert (at.index, at.phase) == (index, "paused" if is_paused else "running")
        assert at.done_s + (second - at.start_s) * (not is_paused) == done
        done += not is_paused
        if done == lengths[index]:
            index, done = index + 1, 0


@settings(max_examples=50)
@given(MOVES, st.integers(2, 70), st.integers(0, 70))
def test_after_an_outage_or_a_restart_every_recording_has_the_same_markers(
    actions, back_s, joined_s
):
    truth, alone = (
        state_after(START, *actions),
        state_after(START, *(m for m in actions if m.site == "b")),
    )

    def recording(first, joined_s):
        cues, kept = Cues(first, joined_s), []
        for now_s in range(joined_s, 100):
            if now_s == back_s:
                cues.replan(truth)
            due = cues.due(now_s, math.inf)
            assert all(time_s >= joined_s for time_s, _ in due.pulses)
            kept += [withdrawal(cue, 0, "b") for cue in due.withdrawn]
            kept += [as_marker(cue, 0, "a") for cue in due.markers]
        return kept

    cut_off, restarted = recording(alone, 0), recording(truth, joined_s)
    for copies in ([cut_off], [restarted], [cut_off, restarted]):
        kept = [(m.time_s, m.text) for m in merge_markers(copies) if "withdrawn" not in m.text]
        assert sorted(kept) == sorted(truth.markers())
    same_s = min(100, truth.diverges_at(alone))
    assert [c for c in alone.markers() if c[0] < same_s] == [
        c for c in truth.markers() if c[0] < same_s
    ]


def test_stimuli_keep_their_beat_through_a_pause_and_each_round_has_every_one():
    names = ["low", "low", "low", "high"]
    actions = (
        OperatorAction(1, "start", "a", 4),
        OperatorAction(4.1, "pause", "a"),
        OperatorAction(14.1, "resume", "a"),
    )
    cues = Cues(state_after(*actions, stimuli=names, every_s=0.25), 0)
    dues = [(now_s, cues.due(now_s, math.inf)) for now_s in (n / 10 for n in range(300))]
    played = [cue for _, due in dues for cue in due.stimuli]
    assert [s for s, _ in played] == [3 + n / 4 + 10 * (n > 4) for n in range(20)]
    assert all(0.15 < s - now_s < 0.31 for now_s, due in dues for s, _ in due.stimuli)
    rounds = [tuple(name for _, name in played[at : at + 4]) for at in range(0, 20, 4)]
    assert all(sorted(one) == sorted(names) for one in rounds)
    assert len(set(rounds)) > 1
    marked = [cue for _, due in dues for cue in due.markers if cue[1].startswith("play")]
    assert marked == [(s, f"play {name}") for s, name in played]


def test_with_no_gap_a_block_is_pulsed_without_the_end_of_the_last_and_nothing_after_the_stop():
    cues = Cues(state_after(START, gap_s=0), 0)
    pulses = [cue for now_s in range(40) for cue in cues.due(now_s, 21).pulses]
    assert pulses[1:] == [(1, FIRST), (11, SECOND)]


def test_perez_has_practice_then_five_topics_of_two_turns_and_a_silence():
    found = blocks(example("perez"))
    assert [(a, b) for a, b, _ in found] == [(16 + 105 * n, 106 + 105 * n) for n in range(13)]
    assert ["/practice/" in text for *_, text in found] == [True] * 2 + [False] * 11
    topics = [
        list(turns) for _, turns in itertools.groupby(found[2:], lambda b: b[2].split("/")[1])
    ]
    assert sorted(sorted(text.split("/", 2)[2] for *_, text in turns) for turns in topics) == [
        *[["p1=listener/p2=speaker", "p1=speaker/p2=listener"]] * 5,
        ["p1=rest/p2=rest"],
    ]
    steps = example("perez").steps
    assert {len(step.block.questions) for step in steps if step.block.kind == "turns"} == {6}


def test_each_session_draws_its_own_order_and_no_place_or_first_speaker_is_favoured():
    protocol = load_session(EXAMPLES / "perez.toml").protocol
    orders = [make_steps(protocol, ["p1", "p2"], seed_of(protocol, str(n))) for n in range(600)]
    firsts = Counter(steps[4].label.name for steps in orders)
    assert len(firsts) == 6
    assert all(70 < count < 130 for count in firsts.values())
    assert 260 < sum(steps[0].label.roles["p1"] == "speaker" for steps in orders) < 340
    assert seed_of(protocol.model_copy(update={"seed": 0}), "any") == 0


def test_a_seed_gives_the_order_that_it_always_has():
    """A lab that noted only the seed must get the same order from any later version."""
    steps = example("perez", seed=7).steps
    order = ["mornings", "seasons", "home", "silence", "school", "books", "games"]
    assert list(dict.fromkeys(step.label.name for step in steps)) == order


def test_baess_has_four_blocks_of_120_tones_2005_ms_apart():
    tones = example("baess")
    for start_s, end_s, _ in blocks(tones):
        due_s = [time_s for time_s, _ in tones.stimuli(start_s, end_s + 10)]
        assert due_s == pytest.approx([start_s + 2.005 * n for n in range(120)], abs=1e-6)
    assert len(list(tones.stimuli(0, math.inf))) == 480


def test_the_dialogue_lies_between_two_rests():
    roles = [text.rpartition("=")[2] for *_, text in blocks(example("dialogue"))]
    assert roles == ["rest", *["talker"] * 4, "rest"]
