"""A site's CURVE key pair, and the public keys in the session file."""

import re
import struct
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from dyadlink.config import Session
from dyadlink.config.diagnostics.messages import add_location, error_at
from dyadlink.config.diagnostics.toml_syntax import parse_toml
from dyadlink.config.text_files import read_text, write_new
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.runtime.log import hide_secret
from dyadlink.text import as_it_looks, quote

FORMAT_VERSION = 1
Z85_KEY = re.compile(r"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}")


@dataclass(frozen=True)
class KeyPair:
    """Both keys in Z85, ZeroMQ's 40-character form."""

    public: str
    secret: str = field(repr=False)


def new_keys() -> KeyPair:
    public, secret = zmq.curve_keypair()
    return KeyPair(public.decode(), secret.decode())


def write_keys(path: Path, keys: KeyPair) -> None:
    """Writes a file that only its owner can read, and never over another."""
    hide_secret(keys.secret)
    text = (
        "# The secret key of one dyadlink site. Keep it there, and share only public_key.\n"
        f"format_version = {FORMAT_VERSION}\n"
        f'public_key = "{keys.public}"\n'
        f'secret_key = "{keys.secret}"\n'
    )
    write_new(path, text, mode=0o600)


def read_keys(path: Path) -> KeyPair:
    """Reads a key file, and checks that its two keys belong together."""
    text = read_text(path)
    remedy = "Give --key the file that `dyadlink keygen` wrote."
    if "secret_key" not in text:
        holds = "only a public key" if _is_key(text.strip()) else "no secret_key"
        raise DyadlinkError(f"{path} is not a key file: it holds {holds}. {remedy}")
    try:
        content = parse_toml(text)
    except DyadlinkError as error:
        raise DyadlinkError(f"In {path}, {error}") from None
    refuse_newer(path, content.get("format_version"), FORMAT_VERSION)
    if str(content.get("format_version")) != str(FORMAT_VERSION):
        raise DyadlinkError(
            f"{path} is not a key file of this dyadlink: its format_version is not "
            f"{FORMAT_VERSION}. {remedy}"
        )
    secret = as_it_looks(str(content.get("secret_key", "")))
    stated_public = as_it_looks(str(content.get("public_key", "")))
    public = zmq.curve_public(secret.encode()).decode() if _is_key(secret) else None
    if public is None or stated_public not in ("", public):
        fault = "does not belong to the public_key beside it" if public else "is no key"
        damage = f"{fault}, so the file was changed. Restore it, or make a new key."
        raise add_location(error_at(("secret_key",), damage), text, path)
    hide_secret(secret)
    return KeyPair(public, secret)


def listed_keys(session: Session) -> dict[str, str]:
    """Returns each site's public key. Raises if one is missing, malformed or used twice."""
    keys: dict[str, str] = {}
    for name, site in session.sites.items():
        where = ("sites", name, "public_key")
        key = _checked(site.public_key, where, name)
        if key in keys.values():
            raise error_at(
                where, "is also another site's key. Run `dyadlink keygen` once at each site."
            )
        keys[name] = key
    return keys


def relay_key(session: Session) -> str:
    """Returns the relay's public key. Raises if it is missing, malformed or a site's."""
    assert session.relay is not None
    where = ("relay", "public_key")
    key = _checked(session.relay.public_key, where, "the relay")
    if key in listed_keys(session).values():
        raise error_at(
            where,
            "is also a site's key, with which the relay could read what it "
            "forwards. Run `dyadlink keygen` once more for the relay.",
        )
    return key


def _checked(text: str | None, where: tuple[str, ...], holder: str) -> str:
    key = as_it_looks(text or "")
    if not _is_key(key):
        fault = f"{quote(key)}, which is no key" if key else "missing"
        raise error_at(
            where,
            f"is {fault}. Paste in the 40 characters that `dyadlink keygen` printed at {holder}.",
        )
    return key


def _is_key(text: object) -> bool:
    if not isinstance(text, str) or not Z85_KEY.fullmatch(text):
        return False
    try:
        z85.decode(text)
    except struct.error:  # five characters can spell more than four bytes hold
        return False
    return True
