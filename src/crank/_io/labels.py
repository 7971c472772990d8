"""Read labels of any dtype as numbered communities, and match nodes by name or by position."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from natsort import index_natsorted

from crank._compute import Array
from crank._core.communities import Communities
from crank._messages import listing, warn

#: Plain numbers with more distinct values than this, and than half the nodes, are a measurement.
MANY_VALUES = 50
#: What HDBSCAN and PhenoGraph call their outliers, and R's missing integer.
UNASSIGNED = ("-1", "-1.0", str(-(2**31)))


class NamedCommunities(NamedTuple):
    """Communities, and the user's name for each."""

    communities: Communities
    names: pd.Index

    def as_text(self) -> "NamedCommunities":
        """Name the communities by strings, as stored results do."""
        names = text_index(self.names)
        if names.has_duplicates:
            raise ValueError(
                f"Different labels read the same as text: {listing(names[names.duplicated()])}. "
                "Convert the labels with `.astype(str)`."
            )
        return NamedCommunities(self.communities, names)


def as_clusters(labels: pd.Categorical) -> NamedCommunities:
    """Convert a categorical without unused categories to named communities."""
    codes, names = labels.codes.astype(np.int32), labels.categories.rename("cluster")
    return NamedCommunities(Communities(len(codes), len(names), codes), names)


def check_unique(names: pd.Index, clash: str, what: str = "names") -> None:
    """Refuse names that repeat, and list them."""
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()].unique())
        raise ValueError(f"Several {clash}: {repeated}. Make the {what} unique.")


def text_index(labels: Any) -> pd.Index:
    """Write labels as plain Python strings, which every version of anndata can store."""
    labels = pd.Index(labels)
    if labels.inferred_type != "string":
        labels = [_as_text(label) for label in labels]
    return pd.Index(labels, dtype=object)


def text_column(texts: object) -> pd.Categorical:
    """Return texts as a categorical, which every anndata can store, even if it is empty."""
    codes, categories = pd.factorize(np.asarray(texts, dtype=object))
    return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))


def storable(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table that every anndata can store, with categorical texts and a numeric index."""
    texts = table.select_dtypes(exclude=["number", "bool"])
    table = table.assign(**{name: text_column(table[name]) for name in texts})
    return table.set_axis(np.arange(len(table)))


def with_plain_texts(table: pd.DataFrame) -> pd.DataFrame:
    """Convert the categorical columns of a stored table back to plain strings."""
    return table.astype(dict.fromkeys(table.select_dtypes("category"), object))


def _as_text(label: object) -> str:
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))  # integer labels turn to floats where some are missing
    return label.decode() if isinstance(label, bytes) else str(label)


def holds_single_values(values: pd.Series) -> bool:
    """Tell a column of labels or numbers from one of lists, sets or arrays."""
    if values.dtype != object or pd.api.types.infer_dtype(values) == "string":
        return True
    return all(map(pd.api.types.is_hashable, values))


def is_continuous(values: pd.Series) -> bool:
    """Tell measurements from labels. A categorical always counts as labels."""
    if values.dtype.kind not in "iufc":
        return False
    distinct = np.asarray(values.dropna().unique())
    if (
        values.dtype.kind == "c"
        or not (np.isfinite(distinct) & (distinct == distinct.round())).all()
    ):
        return True
    many = len(distinct) > max(MANY_VALUES, len(values) / 2)
    # Clusters are numbered from 0 or 1 without gaps, however many of them there are.
    return many and not 0 <= distinct.min() <= distinct.max() <= len(distinct)


def read_labels(labels: Any, what: str = "`communities`") -> NamedCommunities:
    """Index the labels that occur, in category order or else in natural order."""
    values = pd.Series(labels, copy=False)
    if not holds_single_values(values):
        raise ValueError(f"{what} holds lists, not labels. Pass one label for each.")
    if is_continuous(values):
        raise ValueError(
            f"{what} looks continuous, not like cluster labels. Pass a clustering, or convert "
            "it with `.astype('category')` if these are labels."
        )
    order: Any
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, names = values.array.codes, values.cat.categories
        order = np.flatnonzero(np.bincount(codes.astype(np.intp) + 1)[1:])
    else:
        codes, names = pd.factorize(values)
        names = names.astype(np.int64) if names.dtype.kind == "f" else names
        order = names.argsort() if names.dtype.kind in "iub" else index_natsorted(text_index(names))
    if len(order) == 0:
        raise ValueError(f"{what} has no labels: it is empty or all missing. Pass a clustering.")
    number = np.full(len(names) + 1, -1, dtype=np.int32)  # the last one serves missing labels
    number[order] = np.arange(len(order))
    return NamedCommunities(Communities(len(codes), len(order), number[codes]), names[order])


def warn_about_unassigned(names: pd.Index) -> None:
    """Warn about labels that usually mean "in no cluster"."""
    if codes := [name for name in text_index(names) if name in UNASSIGNED]:
        warn(
            f"The label {listing(codes)} usually means 'unassigned', but is taken as a cluster. "
            "If it is none, make those labels missing."
        )


def find_labels(labels: Iterable[Any], names: pd.Index, what: str) -> Array:
    """Locate labels among names, by value or else as text, so that 3 finds '3'."""
    wanted = pd.Index(list(labels), tupleize_cols=False, dtype=object)
    found = names.to_flat_index().astype(object).get_indexer(wanted)
    if (found < 0).any() and not (texts := text_index(names)).has_duplicates:
        found = np.where(found < 0, texts.get_indexer(text_index(wanted)), found)
    if (found < 0).any():
        raise ValueError(
            f"{what} has unknown labels: {listing(wanted[found < 0])}. Use {listing(names)}."
        )
    return found


def as_objects(names: pd.Categorical) -> Array:
    """Return names as an array, with None for the missing ones."""
    return np.array([*names.categories, None], dtype=object)[names.codes]


def plain_index(values: Any) -> pd.Index:
    """Make an index in which tuples stay single names."""
    return pd.Index(list(values), tupleize_cols=False)


def is_default(labels: pd.Index) -> bool:
    """Tell whether labels are just 0 to n - 1, which pandas gives to whatever has none."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


@dataclass(frozen=True)
class Nodes:
    """The rows of a graph, or of anything else with a row per node."""

    names: pd.Index
    #: The names only stand in for real ones, as the row numbers of a matrix do.
    nameless: bool = False
    #: Row numbers name the nodes too, as igraph's vertex ids do.
    numbered: bool = False

    @classmethod
    def counted(cls, count: int) -> Self:
        """Return nodes that are named only by their row numbers."""
        return cls(pd.RangeIndex(count), nameless=True)

    def __len__(self) -> int:
        return len(self.names)

    def match(self, other: "Nodes", what: str) -> Array | None:
        """Find the node of each of the other's rows, or give None if row i is node i."""
        if not other.nameless:
            if other.names.equals(self.names):
                return None
            default = is_default(other.names)
            if (rows := self.find(other.names, exactly=default)) is not None:
                return rows
            if not (self.nameless or default):
                raise self._mismatch(other.names, what)
        if len(other) != len(self):
            raise ValueError(
                f"{what} has {len(other):,} rows, but there are {len(self):,} nodes. Give one row "
                "per node, in the graph's order, with missing values where needed."
            )
        return None

    def locate(self, wanted: pd.Index, what: str) -> Array:
        """Return the rows of some nodes by name, and refuse unknown names."""
        if (rows := self.find(wanted)) is None:
            raise self._mismatch(wanted, what)
        return rows

    def find(self, wanted: pd.Index, *, exactly: bool = False) -> Array | None:
        """Find all of the names: as they are, or else as text or row numbers, if those agree."""
        if self.names.has_duplicates:
            return None
        wanted = wanted.to_flat_index()
        if ((rows := self.names.to_flat_index().get_indexer(wanted)) >= 0).all():
            return rows
        readings = []
        if not (exactly or self.nameless or (texts := text_index(self.names)).has_duplicates):
            readings.append(texts.get_indexer(text_index(wanted)))
            if np.array_equal(readings[0], np.arange(len(self))):
                return readings[0]
        # Where some of the names are numbers, a number is only a row if all rows are there.
        unmistakable = (rows < 0).all() or len(wanted) == len(self)
        if self.numbered and not exactly and wanted.dtype.kind in "iu" and unmistakable:
            readings.append(pd.RangeIndex(len(self)).get_indexer(wanted))
        readings = [rows for rows in readings if (rows >= 0).all()]
        if len(readings) == 2 and not np.array_equal(*readings):
            raise ValueError(
                f"The numbers {listing(wanted, 3)} could be the nodes' names or their row "
                "numbers. Convert them to the names as text, or leave the labels out."
            )
        return readings[0] if readings else None

    def _mismatch(self, wanted: pd.Index, what: str) -> ValueError:
        if self.names.has_duplicates:
            return ValueError(
                f"{what} cannot be matched by name, as these names repeat: "
                f"{listing(self.names[self.names.duplicated()].unique())}. Make them unique."
            )
        unknown = wanted[~wanted.to_flat_index().isin(self.names.to_flat_index())].unique()
        return ValueError(
            f"{what} names nodes that the graph lacks: {listing(unknown)}. Correct the names, or "
            f"remove them; the graph's nodes look like {self.names[:3].tolist()}."
        )
