"""Encodes JSON that may quote a path, whose bytes need not be UTF-8."""

from collections.abc import Callable
from typing import Any

import msgspec

from dyadlink.text import encodable


def encode_json(content: object, enc_hook: Callable[[Any], Any] | None = None) -> bytes:
    """As `msgspec.json.encode`, but what UTF-8 cannot hold is escaped instead of refused."""
    try:
        return msgspec.json.encode(content, enc_hook=enc_hook)
    except UnicodeEncodeError:
        return msgspec.json.encode(_escaped(msgspec.to_builtins(content, enc_hook=enc_hook)))


def _escaped(content: object) -> object:
    if isinstance(content, str):
        return encodable(content)
    if isinstance(content, dict):
        return {_escaped(key): _escaped(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_escaped(item) for item in content]
    return content
