"""Takes each channel's type and status from a channels.tsv."""

from pathlib import Path

import mne

from dyadlink.config.sheets import Sheet, SheetRow, read_sheet
from dyadlink.errors import DyadlinkError, brief_cause
from dyadlink.text import fold, list_names, lookup, quote

REQUIRED = ("name", "type")
STATUSES = ("good", "ok", "bad")
# MNE's type for each of BIDS's.
MNE_TYPES = {
    **{kind: kind for kind in ("eeg", "eog", "ecg", "emg", "ecog", "seeg", "dbs", "resp", "gsr")},
    **dict.fromkeys(("misc", "audio", "pd", "ppg", "ref", "sysclock", "adc", "dac"), "misc"),
    **dict.fromkeys(("other", "fiterr", "eyegaze", "pupil", "nirscwamplitude"), "misc"),
    "veog": "eog",
    "heog": "eog",
    "temp": "temperature",
    "trig": "stim",
}
# A FIF file knows these better than BIDS can say.
MEG_PREFIXES = ("meg", "hlu")


def apply_channels(raw: mne.io.BaseRaw, path: Path) -> list[str]:
    """Matches the rows to the channels by name. Returns warnings of what is passed over."""
    # A channel's name may begin with #.
    sheet = read_sheet(path, REQUIRED, has_comments=False)
    sheet.require(REQUIRED)
    rows, warnings = _rows_by_channel(sheet, raw.ch_names)
    if missing := [name for name in raw.ch_names if name not in rows]:
        raise DyadlinkError(
            f"{path} has no row for {list_names(missing)}. Give each channel a row "
            "with the name that it has in the data file; one with the status bad is left out."
        )
    warnings += _set_types(raw, sheet, rows)
    if "status" in sheet.columns:
        raw.info["bads"] = [name for name in raw.ch_names if _is_bad(sheet, rows[name])]
    else:
        warnings.append(f"{path} has no column status, so it marks no channel as bad.")
    return warnings


def _rows_by_channel(sheet: Sheet, ch_names: list[str]) -> tuple[dict[str, SheetRow], list[str]]:
    """Returns the rows by the channel that they name, and a warning if some name none."""
    rows = {}
    unknown = []
    for row in sheet.rows((*REQUIRED, "status"), verbatim=["name"]):
        typed = row.cells.get("name", "")
        name = lookup(typed, ch_names)
        if name is None:
            unknown.append(typed)
        elif name in rows:
            raise DyadlinkError(f"{sheet.where(row.line)} has {quote(name)} again. Keep one row.")
        else:
            rows[name] = row
    if not unknown:
        return rows, []
    names = list_names(unknown)
    return rows, [f"Rows of {sheet.path} that name no channel are passed over: {names}."]


def _is_bad(sheet: Sheet, row: SheetRow) -> bool:
    status = row.cells.get("status", "good")
    if fold(status) not in STATUSES:
        raise DyadlinkError(
            f"{sheet.where(row.line)} has the status {quote(status)}. Give good or bad."
        )
    return fold(status) == "bad"


def _set_types(raw: mne.io.BaseRaw, sheet: Sheet, rows: dict[str, SheetRow]) -> list[str]:
    changed = {}
    unknown = []
    for name, own_type in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        typed = rows[name].cells.get("type", "n/a")
        if fold(typed).startswith(MEG_PREFIXES):
            continue
        if fold(typed) not in MNE_TYPES:
            unknown.append(name)
        kind = MNE_TYPES.get(fold(typed), "misc")
        if kind != own_type:
            changed[name] = kind
    try:
        raw.set_channel_types(changed, on_unit_change="ignore", verbose="error")
    except (RuntimeError, ValueError) as error:
        raise DyadlinkError(
            f"MNE cannot give the types in {sheet.path} ({brief_cause(error)}). Restore that type."
        ) from None
    if not unknown:
        return []
    names = list_names(unknown)
    return [f"Channels whose type in {sheet.path} is none of BIDS's are not analysed: {names}."]
