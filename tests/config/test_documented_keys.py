"""The manual has every key of the session file."""

import re
from pathlib import Path
from typing import get_args

from dyadlink.config import Session
from dyadlink.config.amplifiers import PluginAmplifier
from dyadlink.config.table import ConfigTable
from dyadlink.config.trf import StartingPoint

DOCS = Path(__file__).parents[2] / "docs"
NOT_TYPED = (PluginAmplifier, StartingPoint)


def keys_of(kind):
    if isinstance(kind, type) and issubclass(kind, ConfigTable) and kind not in NOT_TYPED:
        for name, field in kind.model_fields.items():
            yield field.alias or name
            yield from keys_of(field.annotation)
    for inner in get_args(kind):
        yield from keys_of(inner)


def test_every_key_is_on_the_session_files_page_or_on_one_that_it_points_to():
    text = (DOCS / "session-file.md").read_text("utf-8")
    pages = [DOCS / name for name in set(re.findall(r"\]\(([\w/-]+\.md)", text))]
    text += "".join(page.read_text("utf-8") for page in pages)
    code = " ".join(re.findall(r"`[^`\n]+`|^```\w*$.*?^```$", text, re.DOTALL | re.MULTILINE))
    keys = set(keys_of(Session))
    assert len(keys) > 100
    assert keys - set(re.findall(r"\w+", code)) == set()
