"""The tables of the drivers that read a TCP port. docs/devices/ says what each key does."""

import re
from collections.abc import Hashable
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from dyadlink.config.amplifiers_common import AnyAmplifier
from dyadlink.config.value_types import HostAndPort, Names
from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ
from dyadlink.text import fold, quote

RDA_PORT = 51244
FIELDTRIP_PORT = 1972
# Recorder makes S markers of the lower eight trigger lines, and R markers of the upper eight.
RDA_BITS = 16
BIOSEMI_CAPS = {f"biosemi{count}": count for count in (16, 32, 64, 128, 160, 256)}
# ActiView's channels come in banks of 32, lettered from A.
MAX_CAP = 26 * 32
MIN_ACTIVIEW_SFREQ = 64


def _with_port(port: int) -> BeforeValidator:
    def complete(text: object) -> object:
        is_bare = isinstance(text, str) and re.fullmatch(r"[\w.-]+|\[.+\]", text.strip())
        return f"{str(text).strip()}:{port}" if is_bare else text

    return BeforeValidator(complete)


def _cap(value: object) -> str | int:
    if isinstance(value, str) and (name := re.sub(r"[\s_-]", "", fold(value))) in BIOSEMI_CAPS:
        return name
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if isinstance(value, int) and not isinstance(value, bool) and 0 <= value <= MAX_CAP:
        return value
    raise ValueError(
        f"is {quote(value)}. Give the number of its electrodes, or one of "
        f"{', '.join(BIOSEMI_CAPS)}."
    )


def _none_as_empty(value: object) -> object:
    is_off = value is False or (isinstance(value, str) and fold(value) in ("none", "off"))
    return [] if is_off else value


class _AtAnAddress(AnyAmplifier):
    driver: str
    address: HostAndPort

    @property
    def device(self) -> Hashable:
        host = self.address.host.lower()
        return self.driver, "127.0.0.1" if host in ("localhost", "::1") else host, self.address.port


class RdaAmplifier(_AtAnAddress):
    driver: Literal["rda"]
    address: Annotated[HostAndPort, _with_port(RDA_PORT)]

    @model_validator(mode="after")
    def _knows_the_timecodes_line(self) -> Self:
        if self.timecode and self.timecode.bit not in range(RDA_BITS):
            raise ValueError(
                "gets its timecode as Recorder's markers, so it must know their line. Give "
                f"timecode a bit from 0 to {RDA_BITS - 1}."
            )
        return self


class ActiviewAmplifier(_AtAnAddress):
    driver: Literal["actiview"]
    sfreq: Annotated[float, Field(ge=MIN_ACTIVIEW_SFREQ, le=MAX_SFREQ)]
    cap: Annotated[str | int, PlainValidator(_cap)]
    externals: Annotated[int, Field(ge=0, le=8)] = 0
    others: Annotated[int, Field(ge=0, le=MAX_CHANNELS - MAX_CAP - 9)] = 0
    status: bool = True
    reference: Annotated[Names, BeforeValidator(_none_as_empty)] = ()

    @model_validator(mode="after")
    def _has_channels(self) -> Self:
        if not self.n_cap + self.externals + self.others:
            raise ValueError("has no channel. Give cap the number of electrodes.")
        return self

    @property
    def n_cap(self) -> int:
        return BIOSEMI_CAPS[self.cap] if isinstance(self.cap, str) else self.cap


class FieldtripAmplifier(_AtAnAddress):
    driver: Literal["fieldtrip"]
    address: Annotated[HostAndPort, _with_port(FIELDTRIP_PORT)]
