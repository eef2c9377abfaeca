"""Works out, from a participant's `cleaning` table, which channels are read and how they mix."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dyadlink.analysis_online.preprocessing.spatial import (
    NamedReference,
    Projection,
    SpatialFilter,
    Unmixing,
)
from dyadlink.analysis_online.preprocessing.spatial_files import (
    Ica,
    Projector,
    read_ica,
    read_projectors,
)
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Channel, Floats
from dyadlink.text import fold, lookup, nearest, quote, suggest

MAX_NAMED = 6
MAX_SUGGESTED = 24
NOT_REFERENCES = ("mag", "grad", "ref_meg", "stim")


class SpatialFilterChain:
    """Of an amplifier's `channels`, `picks` are the participant's and `foreign` someone else's.

    `rows` are those to read: first the `n_kept` that are analysed, then those that only the
    `steps` need. `remarks` are for the operator.
    """

    def __init__(
        self,
        cleaning: Cleaning,
        channels: Sequence[Channel],
        picks: Sequence[int],
        foreign: Sequence[int] = (),
    ) -> None:
        self._channels = channels
        self._foreign = set(foreign)
        self._names = [channel.name for channel in channels]
        # MEGIN's software writes "MEG 0113" or "MEG0113", depending on its version.
        self._squeezed = {_squeeze(name): row for row, name in enumerate(self._names)}
        self.remarks: list[str] = []
        self._bad = {self._row("bad_channels", name) for name in cleaning.bad_channels}
        self._bad |= {row for row, c in enumerate(channels) if c.bad and row not in picks}
        self.references = self._references(cleaning.reference)
        self.rows = [r for r in picks if r not in self._bad and [r] != self.references]
        self.n_kept = len(self.rows)
        if not self.rows:
            raise DyadlinkError("No channel is left to analyse. Shorten bad_channels.")

        self._need(self.references)
        projectors = self._projectors(cleaning.projectors) if cleaning.projectors else []
        ica = self._ica(cleaning.ica) if cleaning.ica else None
        self.steps = self._steps(cleaning, projectors, ica)

    def is_bad(self, row: int) -> bool:
        """Whether a channel is in `rows` only so that the ICA can estimate it."""
        return row in self._bad

    def _steps(
        self, cleaning: Cleaning, projectors: list[Projector], ica: Ica | None
    ) -> list[SpatialFilter]:
        eeg = [at for at, row in enumerate(self.rows) if self._channels[row].type == "eeg"]
        n_eeg = sum(self.rows[at] not in self._bad for at in eeg)
        if cleaning.reference != "none" and n_eeg < (1 if self.references else 2):
            raise DyadlinkError(
                f"A reference is for EEG, but there is {n_eeg or 'no'} EEG channel. Take "
                "reference out."
            )
        vectors = [column for projector in projectors for column in self._vectors(projector).T]
        before: list[SpatialFilter] = []
        after: list[SpatialFilter] = []
        # An ICA gets the data as it saw them when it was fitted.
        is_last = ica is not None and not ica.was_rereferenced
        if cleaning.reference == "average":
            average = np.isin(np.arange(len(self.rows)), eeg).astype(float)
            after.append(Projection(average[:, None])) if is_last else vectors.append(average)
        elif self.references:
            places = [self.rows.index(row) for row in self.references]
            (after if is_last else before).append(NamedReference(eeg, places))
        if vectors:
            before.insert(0, Projection(np.column_stack(vectors)))
        if ica:
            places = [self.rows.index(self._find(name)) for name in ica.names]
            before.append(Unmixing(places, ica.matrix, ica.precision, ica.scales))
        if ica and ica.was_rereferenced and "eeg" in ica.types and cleaning.reference == "none":
            self.remarks.append(
                f"{cleaning.ica} was fitted on re-referenced EEG, but no reference is set. Unless "
                "the amplifier already sends that reference, set reference to the same."
            )
        return before + after

    def _references(self, reference: str | tuple[str, ...]) -> list[int]:
        if isinstance(reference, str):
            return []
        rows = list(dict.fromkeys(self._row("reference", name) for name in reference))
        for row in rows:
            if self._channels[row].type in NOT_REFERENCES:
                raise DyadlinkError(
                    f"The reference {quote(self._names[row])} is a {self._channels[row].type} "
                    "channel. Name an electrode."
                )
        self._refuse_foreign("The reference", rows)
        if not (good := [row for row in rows if row not in self._bad]):
            raise DyadlinkError(
                f"The reference {listed([self._names[row] for row in rows])} is marked as bad. "
                "Choose another."
            )
        return good

    def _projectors(self, path: Path) -> list[Projector]:
        """Those that touch the participant's channels; a MEG file's may be for EEG too."""
        every = read_projectors(path)
        kept = set(self.rows[: self.n_kept])
        used = [p for p in every if any(self._find(name) in kept for name in p.names)]
        for projector in used or every:
            rows = self._match(path, projector.names)
            self._need([row for row in rows if row not in self._bad])
        return used

    def _ica(self, path: Path) -> Ica:
        ica = read_ica(path)
        rows = self._match(path, ica.names)
        for row, kind in zip(rows, ica.types, strict=True):
            if self._channels[row].type != kind:
                raise DyadlinkError(
                    f"{path} has {quote(self._names[row])} as a {kind} channel, but the amplifier "
                    f"as {self._channels[row].type}. Fit it on a recording from this amplifier."
                )
        kept = (row for row in self.rows[: self.n_kept] if self._channels[row].type in ica.types)
        if untouched := [self._names[row] for row in kept if row not in rows]:
            self.remarks.append(
                f"{path} was fitted without {listed(untouched)}, and does not clean them. If they "
                "are bad, list them under bad_channels."
            )
        self._need(rows)
        return ica

    def _match(self, path: Path, names: list[str]) -> list[int]:
        if absent := [name for name in names if self._find(name) < 0]:
            raise DyadlinkError(
                f"{path} needs {listed(absent)}, which the amplifier does not have; it has "
                f"{listed(self._names)}. Fit it on a recording from this amplifier."
            )
        rows = [self._find(name) for name in names]
        self._refuse_foreign(str(path), rows)
        if not set(rows) & set(self.rows[: self.n_kept]):
            raise DyadlinkError(
                f"{path} is for {listed(names)}, none of which is analysed. Give this "
                "participant's own file."
            )
        return rows

    def _vectors(self, projector: Projector) -> Floats:
        """As (`rows`, vectors)."""
        vectors = np.zeros((len(self._channels), len(projector.vectors)))
        vectors[[self._find(name) for name in projector.names]] = projector.vectors.T
        return vectors[self.rows]

    def _refuse_foreign(self, what: str, rows: list[int]) -> None:
        if shared := [self._names[row] for row in rows if row in self._foreign]:
            raise DyadlinkError(
                f"{what} would mix in {listed(shared)} of another participant, which would look "
                "like synchrony. Use only this participant's channels."
            )

    def _need(self, rows: list[int]) -> None:
        self.rows = list(dict.fromkeys([*self.rows, *rows]))

    def _find(self, name: str) -> int:
        """The row of a channel, or -1."""
        found = lookup(name, self._names)
        return self._names.index(found) if found else self._squeezed.get(_squeeze(name), -1)

    def _row(self, key: str, name: str) -> int:
        if (row := self._find(name)) < 0:
            remedy = suggest(name, self._names)
            if nearest(name, self._names) is None and len(self._names) > MAX_SUGGESTED:
                remedy = f"Use one of {self._names[0]} to {self._names[-1]}."
            remedy += ' Or give "average".' if key == "reference" else ""
            raise DyadlinkError(
                f"{key} has {quote(name)}, which is no channel of the amplifier. {remedy}"
            )
        return row


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - MAX_NAMED} more" if len(names) > MAX_NAMED else ""
    return ", ".join(names[:MAX_NAMED]) + more


def _squeeze(name: str) -> str:
    return fold(name).replace(" ", "")
