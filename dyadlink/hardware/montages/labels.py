"""Labels that number an amplifier's sockets, as BioSemi's A1 and EGI's E1, and their caps.

Such a label says where an electrode lies only together with the cap: A1 is Fp1 in BioSemi's cap of
64, and the vertex in its cap of 128.
"""

import re
from collections.abc import Collection

from dyadlink.text import fold

# BioSemi's electrodes are A1 to A32, B1 to B32, and so on.
BANK_SIZE = 32
BIOSEMI_CAPS = {count: f"biosemi{count}" for count in (16, 32, 64, 128, 160, 256)}
# Each of these has the reference, Cz, after its numbered electrodes.
EGI_CAPS = {
    32: "GSN-HydroCel-32",
    64: "GSN-HydroCel-65_1.0",
    128: "GSN-HydroCel-129",
    256: "GSN-HydroCel-257",
}
SOCKET_LABEL = re.compile(r"[a-h]\d+")
# These are places in the 10-05 system too.
ALSO_STANDARD = re.compile(r"a[12]|c[1-6]|f([1-9]|10)")
# What programs add to an electrode's name: a BioSemi box, EDF's type and reference, and padding.
ADDITIONS = re.compile(r"^\d-|^(eeg|pol)[\s._-]+(?=\D)|[\s_-]+(ref|le|avg?)$|_box\d$|\.+$|\s")


def electrode_key(name: str) -> str:
    """Returns the same text for "Fp1", "FP1", "EEG Fp1-Ref" and "1-Fp1"."""
    return ADDITIONS.sub("", fold(name))


def biosemi_labels(count: int) -> list[str]:
    """Returns ActiView's labels of its first `count` electrodes."""
    places = (divmod(index, BANK_SIZE) for index in range(count))
    return [f"{chr(ord('A') + bank)}{place + 1}" for bank, place in places]


def is_socket_label(name: str) -> bool:
    return bool(SOCKET_LABEL.fullmatch(electrode_key(name)))


def are_socket_labels(names: Collection[str]) -> bool:
    """Whether most of the names number sockets, so that "C3" among them is not the 10-20 C3."""
    keys = [electrode_key(name) for name in names if is_socket_label(name)]
    n_certain = sum(not ALSO_STANDARD.fullmatch(key) for key in keys)
    return n_certain > len(names) - n_certain


def whole_cap(names: Collection[str]) -> str | None:
    """Returns MNE's name of the cap of which these are all the sockets, and no more."""
    sockets = {electrode_key(name) for name in names if is_socket_label(name)}
    count = len(sockets)
    if count in BIOSEMI_CAPS and sockets == set(map(fold, biosemi_labels(count))):
        return BIOSEMI_CAPS[count]
    if sockets == {f"e{number + 1}" for number in range(count)}:
        return EGI_CAPS.get(count) or EGI_CAPS.get(count - 1)
    return None
