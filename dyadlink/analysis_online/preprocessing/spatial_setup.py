"""Works out, from a participant's `cleaning` settings, which channels are read and how they mix."""

from collections.abc import Sequence

import numpy as np

from dyadlink.analysis_online.preprocessing.spatial import (
    FittedFilters,
    Ica,
    IcaFilter,
    NamedReference,
    Projection,
    Projector,
    SpatialFilter,
)
from dyadlink.analysis_online.regions import channel_key
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Channel, Floats
from dyadlink.text import join_names, lookup, nearest, quote, suggest

# A message lists at most this many channels by name.
MAX_NAMED = 6
# Of an amplifier with more channels than this, a remedy names only the first and the last.
MAX_SUGGESTED = 24
# Channel types that cannot be an EEG reference.
NOT_REFERENCES = ("mag", "grad", "ref_meg", "stim")
_ABSENT = -1


class SpatialFilterChain:
    """One participant's spatial filters, checked against the amplifier's channels.

    A row is an index into the amplifier's `channels`. `picks` are the participant's rows, and
    `foreign` those of others on the same amplifier. `fitted` holds the contents of the files that
    `cleaning` names. Settings that do not fit the amplifier raise a `DyadlinkError`.

    Attributes:
        rows: the rows to read. The first `n_kept` are analysed; the rest only serve the filters.
        references: the rows of the good reference electrodes, if any are named.
        steps: the filters, in order. They work on data whose channels are `rows`.
        remarks: warnings for the operator.
    """

    def __init__(
        self,
        cleaning: Cleaning,
        fitted: FittedFilters,
        channels: Sequence[Channel],
        picks: Sequence[int],
        foreign: Sequence[int] = (),
    ) -> None:
        if (cleaning.projectors and not fitted.projectors) or (cleaning.ica and not fitted.ica):
            raise ValueError("The files in `cleaning` must be read first, by read_fitted_filters.")
        self._cleaning = cleaning
        self._channels = channels
        self._foreign = set(foreign)
        self._names = [channel.name for channel in channels]
        self._row_by_key = {channel_key(name): row for row, name in enumerate(self._names)}
        self.remarks: list[str] = []

        self._bad = {self._named_row("bad_channels", name) for name in cleaning.bad_channels}
        for row, channel in enumerate(channels):
            if channel.bad and row not in picks:
                self._bad.add(row)
        self.references = self._reference_rows(cleaning.reference)

        # A sole reference electrode would be all zeros, so it is not analysed.
        self._kept = [row for row in picks if row not in self._bad and [row] != self.references]
        if not self._kept:
            raise DyadlinkError("No channel is left to analyse. Shorten bad_channels.")
        self.n_kept = len(self._kept)

        projectors, projector_rows = self._check_projectors(fitted.projectors)
        ica_rows = self._check_ica(fitted.ica) if fitted.ica else []
        self.rows = list(dict.fromkeys([*self._kept, *self.references, *projector_rows, *ica_rows]))
        self.steps = self._make_steps(projectors, fitted.ica)

    def is_bad(self, row: int) -> bool:
        """Whether a channel is bad, and in `rows` only so that the ICA can estimate it."""
        return row in self._bad

    def _make_steps(self, projectors: list[Projector], ica: Ica | None) -> list[SpatialFilter]:
        """Returns the filters in their order: SSP, reference, ICA.

        An ICA must get the data as they were when it was fitted. So if those were not
        re-referenced, the reference comes after it.
        """
        reference = self._cleaning.reference
        eeg = [at for at, row in enumerate(self.rows) if self._channels[row].type == "eeg"]
        self._check_enough_eeg(eeg)
        reference_is_last = ica is not None and not ica.was_rereferenced

        vectors = [vector for projector in projectors for vector in self._vectors(projector).T]
        reference_steps: list[SpatialFilter] = []
        if reference == "average":
            average = np.isin(np.arange(len(self.rows)), eeg).astype(float)
            if reference_is_last:
                reference_steps.append(Projection(average[:, None]))
            else:
                # As in MNE, it is one more vector of the same projection.
                vectors.append(average)
        elif self.references:
            positions = [self.rows.index(row) for row in self.references]
            reference_steps.append(NamedReference(eeg, positions))

        ssp_steps: list[SpatialFilter] = []
        if vectors:
            ssp_steps.append(Projection(np.column_stack(vectors)))
        ica_steps: list[SpatialFilter] = []
        if ica:
            positions = [self.rows.index(self._find(name)) for name in ica.ch_names]
            ica_steps.append(IcaFilter(positions, ica))

        if reference_is_last:
            return ssp_steps + ica_steps + reference_steps
        return ssp_steps + reference_steps + ica_steps

    def _check_enough_eeg(self, eeg_positions: list[int]) -> None:
        n_good = sum(self.rows[at] not in self._bad for at in eeg_positions)
        # The average reference of one channel leaves nothing.
        n_needed = 1 if self.references else 2
        if self._cleaning.reference != "none" and n_good < n_needed:
            raise DyadlinkError(
                f"A reference is for EEG, but there is {n_good or 'no'} EEG channel. Take "
                "reference out."
            )

    def _reference_rows(self, reference: str | tuple[str, ...]) -> list[int]:
        """Returns the good ones among named reference electrodes; none for "none" or "average"."""
        if isinstance(reference, str):
            return []
        rows = list(dict.fromkeys(self._named_row("reference", name) for name in reference))
        for row in rows:
            if self._channels[row].type in NOT_REFERENCES:
                raise DyadlinkError(
                    f"The reference {quote(self._names[row])} is a {self._channels[row].type} "
                    "channel. Name an electrode."
                )
        self._refuse_foreign("The reference", rows)
        good = [row for row in rows if row not in self._bad]
        if not good:
            names = first_names([self._names[row] for row in rows])
            raise DyadlinkError(f"The reference {names} is marked as bad. Choose another.")
        return good

    def _check_projectors(
        self, projectors: Sequence[Projector]
    ) -> tuple[list[Projector], list[int]]:
        """Returns the projectors that touch the analysed channels, and the good rows they need.

        A file may hold others: that of an MEG system often has projectors for EEG too.
        """
        kept = set(self._kept)
        used = [
            projector
            for projector in projectors
            if any(self._find(name) in kept for name in projector.ch_names)
        ]
        rows = []
        # If none is of use, matching the first raises the error that says why.
        for projector in used or projectors:
            rows += self._match(str(self._cleaning.projectors), projector.ch_names)
        return used, [row for row in rows if row not in self._bad]

    def _check_ica(self, ica: Ica) -> list[int]:
        """Returns the rows that the ICA needs, and remarks on what it will not do."""
        path = self._cleaning.ica
        rows = self._match(str(path), ica.ch_names)
        for row, ch_type in zip(rows, ica.ch_types, strict=True):
            if self._channels[row].type != ch_type:
                raise DyadlinkError(
                    f"{path} has {quote(self._names[row])} as a {ch_type} channel, but the "
                    f"amplifier as {self._channels[row].type}. Fit it on a recording from this "
                    "amplifier."
                )
        untouched = [
            self._names[row]
            for row in self._kept
            if self._channels[row].type in ica.ch_types and row not in rows
        ]
        if untouched:
            self.remarks.append(
                f"{path} was fitted without {first_names(untouched)}, and does not clean them. If "
                "they are bad, list them under bad_channels."
            )
        if ica.was_rereferenced and "eeg" in ica.ch_types and self._cleaning.reference == "none":
            self.remarks.append(
                f"{path} was fitted on re-referenced EEG, but no reference is set. Unless "
                "the amplifier already sends that reference, set reference to the same."
            )
        return rows

    def _match(self, file: str, names: list[str]) -> list[int]:
        """Returns the rows of the channels that a file names, if they suit this participant."""
        absent = [name for name in names if self._find(name) == _ABSENT]
        if absent:
            raise DyadlinkError(
                f"{file} needs {first_names(absent)}, which the amplifier does not have; it has "
                f"{first_names(self._names)}. Fit it on a recording from this amplifier."
            )
        rows = [self._find(name) for name in names]
        self._refuse_foreign(file, rows)
        if set(rows).isdisjoint(self._kept):
            raise DyadlinkError(
                f"{file} is for {first_names(names)}, none of which is analysed. Give this "
                "participant's own file."
            )
        return rows

    def _vectors(self, projector: Projector) -> Floats:
        """Returns a projector's vectors as (`rows`, vectors)."""
        vectors = np.zeros((len(self._channels), len(projector.vectors)))
        vectors[[self._find(name) for name in projector.ch_names]] = projector.vectors.T
        return vectors[self.rows]

    def _refuse_foreign(self, what: str, rows: list[int]) -> None:
        foreign = [self._names[row] for row in rows if row in self._foreign]
        if foreign:
            raise DyadlinkError(
                f"{what} would mix in {first_names(foreign)} of another participant, which would "
                "look like synchrony. Use only this participant's channels."
            )

    def _find(self, name: str) -> int:
        """Returns the row of a channel, or `_ABSENT`."""
        found = lookup(name, self._names)
        if found:
            return self._names.index(found)
        return self._row_by_key.get(channel_key(name), _ABSENT)

    def _named_row(self, key: str, name: str) -> int:
        """Returns the row of a channel that the setting `key` names."""
        row = self._find(name)
        if row != _ABSENT:
            return row
        remedy = suggest(name, self._names)
        if nearest(name, self._names) is None and len(self._names) > MAX_SUGGESTED:
            remedy = f"Use one of {self._names[0]} to {self._names[-1]}."
        if key == "reference":
            remedy += ' Or give "average".'
        raise DyadlinkError(
            f"{key} has {quote(name)}, which is no channel of the amplifier. {remedy}"
        )


def first_names(names: Sequence[str]) -> str:
    """Returns the first few names for a message, and how many more there are."""
    return join_names(names, MAX_NAMED)
