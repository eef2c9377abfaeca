"""The columns of a study's table that are an amplifier's keys in a session file."""

from pathlib import Path

from pydantic import ValidationError

from dyadlink.config.amplifiers import FileAmplifier
from dyadlink.config.diagnostics.messages import explain
from dyadlink.errors import DyadlinkError
from dyadlink.text import quote

# Their cells are lists, of names or of pairs such as EXG1=eog.
BY_CHANNEL_COLUMNS = ("ch_names", "ch_types", "units")
AMPLIFIER_COLUMNS = ("stream", *BY_CHANNEL_COLUMNS, "triggers", "trigger_mask")
EXAMPLES = {"ch_names": "A1=Fp1, A2=AF7", "ch_types": "EXG1=eog, EXG2=eog", "units": "EXG*=mV"}


def amplifier_settings(
    path: Path, cells: dict[str, str | int | tuple[str, ...] | None]
) -> FileAmplifier:
    """Returns the `file` driver's settings for a row's `cells`, checked as a session file's are."""
    keys: dict[str, object] = {"driver": "file", "path": f"file{''.join(path.suffixes)}"}
    for column, cell in cells.items():
        if isinstance(cell, tuple):
            if cell:
                keys[column] = _by_channel(column, cell)
        elif cell is not None:
            keys[column] = cell
    if "trigger_mask" in keys:
        keys["triggers"] = {"channel": keys.get("triggers"), "mask": keys.pop("trigger_mask")}
    try:
        settings = FileAmplifier.model_validate(keys)
    except ValidationError as errors:
        error = errors.errors()[0]
        error["loc"] = ("trigger_mask",) if "mask" in error["loc"] else error["loc"] or ("it",)
        raise DyadlinkError(str(explain(error))) from None
    return settings.model_copy(update={"path": path})  # which is not read as typed text again


def _by_channel(column: str, items: tuple[str, ...]) -> str | list[str] | dict[str, str]:
    """Returns a cell as a session file would have it: one value, a list, or a table."""
    pairs = [item.rpartition("=") for item in items]
    if all(name for name, _, _ in pairs):
        return {name.strip(): value.strip() for name, _, value in pairs}
    if not any(separator for _, separator, _ in pairs):
        if len(items) == 1:
            return items[0]
        if column == "ch_names":
            return list(items)
    raise DyadlinkError(
        f"{column} is {quote(', '.join(items))}. Give pairs, as in {EXAMPLES[column]}."
    )
