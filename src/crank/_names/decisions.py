"""Turn decisions on clusters, from a file, a table or a mapping, into one checked table."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._files import SPREADSHEET_ERROR, from_spreadsheet
from crank._io.labels import NamedCommunities, text_index
from crank._io.text.fields import as_number
from crank._io.text.tables import (
    LINE_END,
    SEPARATORS,
    Field,
    is_workbook,
    read_sheets,
    read_spreadsheet,
    split_rows,
    tidy,
)
from crank._messages import listing

#: A spreadsheet writes true and false in the language of its user.
YES = {"yes", "y", "x", "drop", "true", "1", "1.0", "ja", "wahr", "oui", "vrai", "sí", "verdadero"}
NO = {"", "no", "n", "keep", "false", "0", "0.0", "nein", "falsch", "non", "faux", "falso"}
#: Labels that a spreadsheet takes for a date, a time, a percentage, a truth value or a formula.
CHANGEABLE_LABEL = re.compile(
    r"\d+([-/:.,_ ]\d+)+|\d+ ?%|\d+ [ap]m?|true|false|[-=+@].*"
    r"|(\d+[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*([- ]?\d+)?",
    re.IGNORECASE,
)
#: From the broadest. The last is for the user's clusters, within each fine group.
TREE_LEVELS = ("coarse", "middle", "fine", "cluster")

REQUIRED_COLUMNS = ("cluster", "cells", "name")
#: What the page had opened with. A file from before version 0.5 does not say.
BEFORE = ("name_before", "drop_before", "note_before", "broader_name_before")
COLUMNS = (*REQUIRED_COLUMNS, "drop", "note", "tree_level", "broader_name", *BEFORE, "also_seen")


class Decision(NamedTuple):
    """What was decided on one cluster. None leaves a field as it was."""

    #: How messages point to it.
    where: str
    cluster: str
    #: The number of cells that the cluster had, if that was given.
    cells: int | None
    #: Empty if the cluster keeps its label.
    name: str | None = None
    drop: bool | None = None
    note: str | None = None
    #: The level that the cluster is of, in a file on a tree.
    level: str = ""
    #: In a file on one clustering, the name of the union that the cluster is in.
    broader_name: str | None = None
    #: The fields as its writer had found them, if that was recorded.
    before: dict[str, Any] | None = None
    #: Further texts that its writer had seen or saved in each field, and has changed since.
    also_seen: dict[str, list[str]] | None = None


def read_decisions(decisions: Any) -> list[Decision]:
    """Read a file's path, a DataFrame, or a mapping from labels to names, in which None drops."""
    if isinstance(decisions, str | os.PathLike):
        path = Path(decisions).expanduser()
        return _from_table(read_decision_file(path), f"{path}, line")
    if isinstance(decisions, pd.DataFrame):
        return _from_table(_as_texts(decisions), "`decisions`, row")
    if isinstance(decisions, Mapping | pd.Series):
        pairs = list(decisions.items())
        labels = text_index(pd.Index([label for label, _ in pairs], dtype=object))
        sizes = getattr(decisions, "attrs", {}).get("cells", {})  # as `get.suggestions` leaves them
        found = []
        for label, (_, name) in zip(labels, pairs, strict=True):
            decision = Decision("`decisions`", label, sizes.get(label))
            # pandas writes None and NaN alike where there is no name, so only a mapping's None
            # drops.
            is_dropped = isinstance(decisions, Mapping) and name is None
            if is_dropped or not _is_missing(name):
                decision = decision._replace(name=_spaced(_text(name)), drop=is_dropped)
            found.append(decision)
        return found
    raise TypeError(
        "`decisions` must be a CSV file's path, a DataFrame, a mapping or several of those, not a "
        f"{type(decisions).__name__} like this."
    )


def match_decisions(
    decisions: list[Decision], clusters: NamedCommunities, column: str
) -> pd.DataFrame:
    """Return a row per cluster, with its `cells` and the fields of its decision."""
    sizes = dict(zip(clusters.names, clusters.communities.sizes.tolist(), strict=True))
    # Files are read with their spaces and accents tidied, so the labels are tidied likewise.
    by_tidy_label = {tidy(label): label for label in sizes} | {label: label for label in sizes}
    if decisions and _is_total(decisions[-1], sizes):
        decisions = decisions[:-1]

    n_alike = Counter((decision.cluster, decision.cells) for decision in decisions)
    matched: dict[str, Decision] = {}
    doubtful = []
    for decision in decisions:
        label = by_tidy_label.get(decision.cluster)
        is_only_one = n_alike[decision.cluster, decision.cells] == 1 and label not in matched
        if label is not None and decision.cells in (None, sizes[label]) and is_only_one:
            matched[label] = decision
        else:
            doubtful.append(decision)

    # A spreadsheet makes 1 of 01, and a date of 1-2. The counts may still say which is which.
    unclaimed = {label: size for label, size in sizes.items() if label not in matched}
    for decision in doubtful:
        fitting = [label for label, size in unclaimed.items() if _could_be(decision, label, size)]
        if len(fitting) != 1 or fitting[0] in matched:
            raise _mismatch(decision, fitting, sizes, column)
        matched[fitting[0]] = decision

    undecided = Decision("", "", None)
    rows = [matched.get(label, undecided) for label in sizes]
    table = pd.DataFrame(rows, index=clusters.names, dtype=object)
    table = table[["name", "drop", "note", "broader_name", "before", "also_seen"]]
    table.insert(0, "cells", clusters.communities.sizes)
    return table


def _from_table(table: pd.DataFrame, where: str) -> list[Decision]:
    decisions = []
    for row_name, row in zip(table.index, table.to_dict("records"), strict=True):
        place = f"{where} {row_name}"
        fields = _fields(row, "", place)
        name = fields["name"]
        if SPREADSHEET_ERROR.fullmatch(name):
            raise ValueError(
                f"{place}: a spreadsheet has turned the name into {name}. Type it again, with an "
                "apostrophe in front."
            )
        cells = _as_count(row["cells"], place) if "cells" in row else None
        cluster, level = from_spreadsheet(row["cluster"]), row.get("tree_level", "").lower()
        if level not in ("", *TREE_LEVELS):
            raise ValueError(f"{place}: `tree_level` is {level!r}. Use {listing(TREE_LEVELS)}.")
        before = _fields(row, "_before", place) if "name_before" in row else None
        fields["also_seen"] = _also_seen(row.get("also_seen", ""), place)
        decisions.append(Decision(place, cluster, cells, level=level, before=before, **fields))
    return decisions


def _fields(row: dict[str, str], suffix: str, place: str) -> dict[str, Any]:
    if (drop := row.get(f"drop{suffix}", "")).lower() not in YES | NO:
        raise ValueError(f"{place}: `drop{suffix}` is {drop!r}. Write yes, or leave it empty.")
    names = {
        name: _spaced(from_spreadsheet(row.get(name + suffix, "")))
        for name in ("name", "broader_name")
    }
    note = from_spreadsheet(row[f"note{suffix}"]) if f"note{suffix}" in row else None
    return names | {"drop": drop.lower() in YES, "note": note}


def _also_seen(text: str, place: str) -> dict[str, list[str]]:
    try:
        return {field: list(texts) for field, texts in json.loads(text or "{}").items()}
    except (ValueError, AttributeError, TypeError):
        raise ValueError(f"{place}: `also_seen` is not as the page wrote it. Empty it.") from None


def _spaced(name: str) -> str:
    """Let a second space, which nobody sees, make no other type."""
    return re.sub("[ \xa0]+", " ", name)


def _as_texts(table: pd.DataFrame) -> pd.DataFrame:
    """Bring a user's table into the form in which a file is read. The clusters may be its index."""
    table = table.rename(columns=lambda name: str(name).strip().lower())
    is_numbered = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    if "cluster" not in table.columns and not is_numbered:
        table = table.assign(cluster=table.index)
    if not {"cluster", "name"} <= set(table.columns) or table.columns.has_duplicates:
        raise ValueError(
            "`decisions` needs one column 'cluster' and one 'name', and may have 'cells', 'drop' "
            f"and 'note'. It has {listing(table.columns)}."
        )
    known = table[[name for name in COLUMNS if name in table.columns]].dropna(how="all")
    return known.astype(object).map(_text)


def _is_missing(value: Any) -> bool:
    return bool(pd.api.types.is_scalar(value) and pd.isna(value))


def _text(value: Any) -> str:
    return "" if _is_missing(value) else text_index(np.array([value], dtype=object))[0].strip()


def _as_count(text: str, place: str) -> int:
    """Read a whole number, in whichever format a spreadsheet showed it."""
    if re.fullmatch(r"\d[.,]?\d*E\+\d\d?", text, re.IGNORECASE):
        return round(float(text.replace(",", ".")))
    whole = re.sub(r"[.,]00?$", "", text)
    if not re.fullmatch(r"\d+|\d{1,3}([.,'\u2019\s]\d{2,3})*[.,'\u2019\s]\d{3}", whole):
        raise ValueError(
            f"{place}: `cells` is {text!r}. It has to be the cluster's number of cells, which "
            "guards against a file for another clustering."
        )
    return int(re.sub(r"\D", "", whole))


def _is_total(decision: Decision, sizes: dict[str, int]) -> bool:
    """Recognise a row of totals below the table."""
    is_blank = not decision.name and not decision.drop
    return is_blank and decision.cluster not in sizes and decision.cells == sum(sizes.values())


def _could_be(decision: Decision, label: str, size: int) -> bool:
    """Tell whether a spreadsheet could have made a decision's label out of this cluster's."""
    if decision.cells != size:
        return False
    number = as_number(label)
    if number is not None and "," not in label:
        return number == as_number(decision.cluster)
    return CHANGEABLE_LABEL.fullmatch(label) is not None


def _mismatch(
    decision: Decision,
    fitting: list[str],
    sizes: dict[str, int],
    column: str,
) -> ValueError:
    label, where = decision.cluster, f"{decision.where}: cluster {decision.cluster!r}"
    if len(fitting) > 1:
        return ValueError(
            f"{where} could be any of {listing(fitting)}, which have as many cells. A spreadsheet "
            "may have changed its label. Type the label again, with an apostrophe in front."
        )
    if fitting or (label in sizes and decision.cells in (None, sizes[label])):
        return ValueError(f"{where} is listed more than once. Keep one of its rows.")
    if decision.cells is None:
        return ValueError(f"{where} is not in `obs[{column!r}]`. Use {listing(sizes)}.")
    there = f"has {sizes[label]:,}" if label in sizes else "has no such cluster"
    return ValueError(
        f"{where} has {decision.cells:,} cells, but `obs[{column!r}]` {there}. These decisions "
        "were made for another clustering, or for other cells."
    )


def read_decision_file(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Return the known columns as text, indexed by the number of each row's line."""
    if is_workbook(path):
        return _read_workbook(path)
    text = read_spreadsheet(path, encoding)
    for delimiter in SEPARATORS:
        rows = split_rows(text, delimiter)
        for line, fields in rows.items():
            header = [field.text.lower() for field in fields]
            if set(REQUIRED_COLUMNS) <= set(header):
                below = {number: row for number, row in rows.items() if number > line}
                _check_quotes(path, below, header, delimiter)
                texts = {number: [field.text for field in row] for number, row in below.items()}
                return _as_table(path, header, texts)
    raise _no_headings(path)


def _read_workbook(path: Path) -> pd.DataFrame:
    tables = {}
    for sheet, rows in read_sheets(path).items():
        for line, fields in enumerate(rows, 1):
            if set(REQUIRED_COLUMNS) <= set(header := [field.lower() for field in fields]):
                tables[sheet] = _as_table(path, header, dict(enumerate(rows[line:], line + 1)))
                break
    if not tables:
        raise _no_headings(path)
    if len(tables) > 1:
        raise ValueError(f"{path} has decisions on the sheets {listing(tables)}. Keep only one.")
    return tables.popitem()[1]


def _no_headings(path: Path) -> ValueError:
    return ValueError(
        f"{path} has no line with the headings {listing(REQUIRED_COLUMNS)}. Save the decisions "
        "from the report, or add that line."
    )


def _check_quotes(
    path: Path, rows: dict[int, list[Field]], header: list[str], delimiter: str
) -> None:
    """Refuse a quote that is never closed, or that takes in what looks like further rows."""

    def is_row(line: str) -> bool:
        fields = line.split(delimiter)
        if len(fields) < len(REQUIRED_COLUMNS) or len(fields) <= header.index("cells"):
            return False
        return fields[header.index("cells")].strip(' "').isdigit()

    for line, fields in rows.items():
        for field in fields:
            if field.has_open_quote or any(map(is_row, LINE_END.split(field.text)[1:])):
                raise ValueError(f"{path}, line {line}: a quote is not closed. Close or delete it.")


def _as_table(path: Path, header: list[str], rows: dict[int, list[str]]) -> pd.DataFrame:
    if repeated := [name for name in COLUMNS if header.count(name) > 1]:
        raise ValueError(f"{path} has several columns called {listing(repeated)}. Keep one.")
    places = {name: header.index(name) for name in COLUMNS if name in header}
    records = {}
    for line, fields in rows.items():
        is_header_again = [field.lower() for field in fields] == header
        is_comment = bool(fields) and fields[0].startswith("#") and not any(fields[1:])
        if not any(fields) or is_header_again or is_comment:
            continue
        if any(fields[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: more fields than headings. Put double quotes around a name "
                "or note that holds the separator."
            )
        padded = fields + [""] * len(header)
        records[line] = [padded[place] for place in places.values()]
    table = pd.DataFrame(list(records.values()), list(records), list(places), dtype=object)
    table.attrs["file"] = str(path)
    return table
