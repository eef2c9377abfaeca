"""A marker's text and its origin are stored apart, and are paired again when they are read."""

from dyadlink.recording.markers import decode_markers, encode_marker
from dyadlink.signals import SessionMarker


def origin(site):
    return f'{{"site":"{site}","source":"keys","fingerprint":"f"}}'


def test_the_origin_is_stored_as_json_with_the_documented_keys():
    marker = SessionMarker(1.5, "go", "a", "keys", "f")
    assert encode_marker(marker) == (1.5, "go", origin("a"))


def test_markers_of_one_time_keep_their_origins_in_order():
    texts = [(1.0, "first"), (1.0, "second")]
    markers = decode_markers(texts, [(1.0, origin("a")), (1.0, origin("b"))])
    assert [(marker.text, marker.site) for marker in markers] == [("first", "a"), ("second", "b")]


def test_a_lost_origin_or_text_does_not_shift_the_others():
    texts = [(1.0, "no origin"), (3.0, "whole")]
    markers = decode_markers(texts, [(2.0, origin("a")), (3.0, origin("b"))])
    assert [(marker.text, marker.site) for marker in markers] == [("no origin", ""), ("whole", "b")]
