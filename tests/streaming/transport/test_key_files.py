"""A key file that went through an editor or a mail gives its key, or the cause."""

import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.streaming.transport.keys import KeyPair, read_keys, write_keys

# The client's test pair in ZeroMQ's manual (zmq_curve).
KEYS = KeyPair(
    "Yne@$w-vo<fVvi]a<NY6T1ed:M$fCG*[IaLV{hID", "D:)Q[IlAW!ahhC2ac:9*A}h:p?([4%wOTJ%JR%cs"
)


def edited(tmp_path, edit, encoding="utf-8"):
    write_keys(path := tmp_path / "lab.key", KEYS)
    path.write_bytes(edit(path.read_text()).encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_survives_notepad_and_pasting(tmp_path, encoding):
    def edit(text):
        return text.replace('"\n', '\u200b "\r\n').replace("= 1", '= "1"')

    assert read_keys(edited(tmp_path, edit, encoding)) == KEYS


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: KEYS.public + "\n", "only a public key"),
        (lambda text: text.replace('"D:', "\u201cD:"), "line 4 .* curly quotes"),
        (lambda text: text.replace("%cs", "%c"), "line 4: secret_key is no key"),
        (lambda text: text.replace("IlAW", "llAW"), "line 4: secret_key does not belong"),
        (lambda text: text.replace("= 1", "= 2"), "Upgrade dyadlink"),
    ],
)
def test_a_damaged_key_is_named_and_never_shown(tmp_path, edit, cause):
    with pytest.raises(DyadlinkError, match=cause) as caught:
        read_keys(edited(tmp_path, edit))
    assert KEYS.secret[10:20] not in str(caught.value)
