"""Reads and writes the small text files that a user names: session files, keys, montages."""

import codecs
import os
import re
from pathlib import Path

from dyadlink.errors import DyadlinkError

MAX_FILE_MB = 1
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# The first bytes of RTF, ZIP (.docx, .odt), .doc and PDF files.
DOCUMENT_SIGNATURES = (b"{\\rtf", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF")
LINE_END = re.compile(r"\r*\n|\r")
# Control-Z, with which DOS tools end a file.
DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, max_mb: int | None = MAX_FILE_MB, code_page: str | None = None) -> str:
    """Returns a text file's content, in whichever form of Unicode it was saved.

    With a `code_page`, a file that is not Unicode is read in that. Give one only for a file in
    which a misspelt name is either harmless or detected.
    """
    raw = _read_bytes(path, max_mb)
    if raw.startswith(DOCUMENT_SIGNATURES):
        raise DyadlinkError(f"{path} is a document or an archive. Save it as plain text.")
    encoding = _detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not (code_page and encoding == "utf-8"):
            # Which code page it is cannot be known, and a wrong guess would misspell a name.
            line = len(LINE_END.split(raw[: error.start].decode(encoding, "replace")))
            raise DyadlinkError(
                f"Line {line} of {path} is not {encoding[:6].upper()} text; it may be in a Windows "
                "code page. Save the file as UTF-8."
            ) from None
        text = raw.decode(code_page, "replace")
    text = text.lstrip("\ufeff").rstrip(DOS_END_OF_FILE)
    return LINE_END.sub("\n", text)


def encode_as_appended(path: Path, lines: list[str]) -> bytes:
    """Returns the bytes that add `lines` to a file, in its encoding and with its line ending.

    The lines must be ASCII, which is alike in UTF-8 and in every code page.
    """
    raw = _read_bytes(path, None)
    encoding = _detect_encoding(raw)
    text = raw.decode(encoding, "replace")
    first_ending = LINE_END.search(text)
    ending = first_ending[0] if first_ending else "\n"
    added = "".join(line + ending for line in lines)
    if added and not text.endswith(("\r", "\n")):
        added = ending + added
    return added.encode(encoding)


def write_new(path: Path, text: str, mode: int = 0o666) -> None:
    """Creates a file with the permissions `mode`. It never overwrites one."""

    def open_with_mode(name: str, flags: int) -> int:
        return os.open(name, flags, mode)

    try:
        with open(path, "x", encoding="utf-8", opener=open_with_mode) as file:
            file.write(text)
    except FileExistsError:
        raise DyadlinkError(f"{path} exists and is left as it is. Choose another name.") from None
    except OSError as error:
        raise DyadlinkError(
            f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from None


def _read_bytes(path: Path, max_mb: int | None) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(None if max_mb is None else max_mb * 10**6 + 1)
    except OSError as error:
        remedy = "Check the path."
        if os.path.isfile(f"{path}.txt"):
            remedy = f"There is {path.name}.txt, as Notepad names it: take the .txt off."
        raise DyadlinkError(f"Cannot read {path}: {error.strerror}. {remedy}") from None
    if max_mb is not None and len(raw) > max_mb * 10**6:
        raise DyadlinkError(
            f"{path} is larger than the limit of {max_mb} MB. Is it the right file?"
        )
    return raw


def _detect_encoding(raw: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero byte in its first character.
    if raw[:2].count(0) == 1:
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8"
