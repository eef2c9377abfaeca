"""The tables of the drivers that read a TCP port. docs/devices/ says what each key does."""

import re
from collections.abc import Hashable
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from dyadlink.config.amplifiers_common import AnyAmplifier
from dyadlink.config.table import NumberExpectedError
from dyadlink.config.value_types import HostAndPort, Names, is_off
from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ
from dyadlink.text import fold, quote

RDA_PORT = 51244
FIELDTRIP_PORT = 1972
# Recorder makes S markers of the lower eight trigger lines, and R markers of the upper eight.
RDA_BITS = 16
BIOSEMI_CAPS = {f"biosemi{count}": count for count in (16, 32, 64, 128, 160, 256)}
# ActiView's channels come in banks of 32, lettered from A.
MAX_CAP = 26 * 32
MAX_EXTERNALS = 8
# What the limit on channels leaves beside the largest cap, the externals and Status.
MAX_OTHERS = MAX_CHANNELS - MAX_CAP - MAX_EXTERNALS - 1
MIN_ACTIVIEW_SFREQ = 64
HOST_WITHOUT_PORT = re.compile(r"[\w.-]+|\[.+\]")


def _with_default_port(port: int) -> BeforeValidator:
    def add_port(text: object) -> object:
        if isinstance(text, str) and HOST_WITHOUT_PORT.fullmatch(text.strip()):
            return f"{text.strip()}:{port}"
        return text

    return BeforeValidator(add_port)


def _read_cap(value: object) -> str | int:
    """Reads the name of one of BioSemi's caps, or a number of electrodes."""
    if isinstance(value, str):
        name = re.sub(r"[\s_-]", "", fold(value))
        if name in BIOSEMI_CAPS:
            return name
        if value.strip().isdecimal():
            value = int(value)
    if isinstance(value, int) and not isinstance(value, bool) and 0 <= value <= MAX_CAP:
        return value
    raise NumberExpectedError(
        f"is {quote(value)}. Give the number of its electrodes, or one of "
        f"{', '.join(BIOSEMI_CAPS)}."
    )


def _empty_if_off(value: object) -> object:
    return [] if is_off(value, ("none", "off")) else value


class _TcpAmplifier(AnyAmplifier):
    """An amplifier whose software serves its samples at `address`."""

    driver: str
    address: HostAndPort

    @property
    def device(self) -> Hashable:
        host = self.address.host.lower()
        if host in ("localhost", "::1"):
            host = "127.0.0.1"
        return self.driver, host, self.address.port


class RdaAmplifier(_TcpAmplifier):
    """BrainVision Recorder's Remote Data Access."""

    driver: Literal["rda"]
    address: Annotated[HostAndPort, _with_default_port(RDA_PORT)]

    @model_validator(mode="after")
    def _require_timecode_bit(self) -> Self:
        if self.timecode and self.timecode.bit not in range(RDA_BITS):
            raise ValueError(
                "gets its timecode as Recorder's markers, so it must know their line. Give "
                f"timecode a bit from 0 to {RDA_BITS - 1}."
            )
        return self


class ActiviewAmplifier(_TcpAmplifier):
    """BioSemi's ActiView. Its stream has no header, so these keys say what it holds."""

    driver: Literal["actiview"]
    sfreq: Annotated[float, Field(ge=MIN_ACTIVIEW_SFREQ, le=MAX_SFREQ)]
    cap: Annotated[str | int, PlainValidator(_read_cap)]
    externals: Annotated[int, Field(ge=0, le=MAX_EXTERNALS)] = 0
    others: Annotated[int, Field(ge=0, le=MAX_OTHERS)] = 0
    status: bool = True
    reference: Annotated[Names, BeforeValidator(_empty_if_off)] = ()

    @model_validator(mode="after")
    def _require_a_channel(self) -> Self:
        if self.n_cap + self.externals + self.others == 0:
            raise ValueError("has no channel. Give cap the number of electrodes.")
        return self

    @property
    def n_cap(self) -> int:
        """The number of electrodes in the cap."""
        return BIOSEMI_CAPS[self.cap] if isinstance(self.cap, str) else self.cap


class FieldtripAmplifier(_TcpAmplifier):
    """A FieldTrip buffer."""

    driver: Literal["fieldtrip"]
    address: Annotated[HostAndPort, _with_default_port(FIELDTRIP_PORT)]
