"""Applies the annotations that call only some of a file's channels bad."""

from collections.abc import Mapping
from dataclasses import replace

from dyadlink.analysis_offline.study import Span, StudyParticipant
from dyadlink.assessment.quality import BAD_CHANNEL_SHARE
from dyadlink.assessment.spans import intersection, total_s, union
from dyadlink.signals import BRAIN_TYPES, channels_of
from dyadlink.text import list_names


def with_channel_annotations(
    name: str, participant: StudyParticipant, spans: Mapping[int, list[Span]], seconds: float
) -> tuple[StudyParticipant, list[str]]:
    """Takes the bad `spans` by the participant's channel, and also returns what was done.

    The recipes take all channels at once. So, as in the assessment, a channel that is bad for long
    is given up, and of one that is bad briefly, that time is.
    """
    given_up = []
    brief: dict[str, list[Span]] = {}
    for row, channel in enumerate(channels_of(participant.info)):
        own = intersection(union(spans.get(row, [])), [(0.0, seconds)])
        if not own or channel.bad or channel.type not in BRAIN_TYPES:
            continue
        if total_s(own) > BAD_CHANNEL_SHARE * seconds:
            given_up.append(channel.name)
        else:
            brief[channel.name] = own
    info = participant.info.copy()
    info["bads"] = [*info["bads"], *given_up]
    left_out = union(span for own in brief.values() for span in own)
    descriptions = []
    if given_up:
        descriptions.append(
            f"For {name}: bad as a whole, being annotated as bad for over "
            f"{100 * BAD_CHANNEL_SHARE:.0f} % of the time: {list_names(given_up)}."
        )
    if brief:
        descriptions.append(
            f"For {name}: {total_s(left_out):.1f} s are left out of all channels, being annotated "
            f"as bad in {list_names(brief)}. To keep that time, mark the channel as bad instead."
        )
    bad_spans = [*participant.bad_spans, *left_out]
    return replace(participant, info=info, bad_spans=bad_spans), descriptions
