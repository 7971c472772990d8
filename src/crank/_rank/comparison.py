"""Set several clusterings side by side, and open the stored comparison."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array, divide, entry_rows
from crank._core.communities import largest_overlap
from crank._core.recipe import Scores
from crank._io import entries
from crank._io.labels import NamedCommunities, text_index
from crank._io.objects import AnnDataLike, cell_names, read_column
from crank._io.staleness import Staleness, check_staleness
from crank._rank.ranking import SEPARATIONS, MeasuredGraph, separation


def clustering_table(
    measured: MeasuredGraph, scores: Scores, coarser: NamedCommunities | None
) -> pd.DataFrame:
    """Describe one clustering, and link its clusters to those of the next coarser one."""
    communities = measured.network.communities
    parent, share = np.full(communities.count, -1), np.full(communities.count, np.nan)
    parent_names = np.full(communities.count, None)
    if coarser is not None:
        parent, share = largest_overlap(communities, coarser.communities)
        parent_names = np.array([*coarser.names, None], dtype=object)[parent]
    split_leak = _leak_to_siblings(measured, parent)
    return pd.DataFrame(
        {"cluster": measured.names, "size": communities.sizes}
        | scores.metrics
        | {"leak": measured.leak}
        | measured.grade_columns(scores)
        | {"parent": parent_names, "parent_share": share}
        | {"split_leak": split_leak, "split": separation(split_leak)}
    )


def stack_clusterings(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack the clusterings, with labels as categories, which every anndata can store."""
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "groupby", np.repeat(list(tables), [len(table) for table in tables.values()]))
    labels = pd.Index(table["cluster"].unique(), dtype=object)
    categories = {"groupby": pd.Index(tables, dtype=object), "cluster": labels, "parent": labels}
    for column, known in categories.items():
        table[column] = pd.Categorical.from_codes(known.get_indexer(table[column]), known)
    return table.set_axis(np.arange(len(table)))


def summarize(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return one row per clustering."""
    rows = [
        {"n_clusters": len(table), "n_distinct": (table["separation"] == "distinct").sum()}
        | {
            f"cells_{grade}": np.average(table["separation"] == grade, weights=table["size"])
            for grade in SEPARATIONS
        }
        | {"n_suspected_mergers": table["suspected_merger"].sum()}
        for table in tables.values()
    ]
    return pd.DataFrame(rows, index=pd.Index(tables, dtype=object, name="groupby"))


def _leak_to_siblings(measured: MeasuredGraph, parent: Array) -> Array:
    """Return the leak as if the graph held only the parent's children; NaN for an only child."""
    flows, network, count = measured.network.flows, measured.network, len(parent)
    family = np.append(parent, -1)
    rows = entry_rows(flows)
    to_siblings = np.bincount(rows, flows.data * (family[rows] == family[flows.indices]), count + 1)
    cut = to_siblings[:count]
    volume = network.inside_weight + cut
    chance = divide(volume, np.bincount(parent + 1, volume)[parent + 1])
    leak = np.where(network.has_edges, divide(divide(cut, volume), 1 - chance), 1.0)
    return np.where((parent >= 0) & (np.bincount(parent + 1)[parent + 1] > 1), leak, np.nan)


def open_comparison(adata: AnnDataLike, key: str) -> dict[str, Any]:
    """Refuse a comparison whose cells, clusters or labels have changed."""
    entry = entries.read(adata, key, "compare")
    for level, column in enumerate(entry["summary"].index):
        if column not in adata.obs.columns:
            staleness = Staleness(gone=[column])
        elif entry["format_version"] == 1:
            stands = _format_1_fingerprint(adata, column) == entry["fingerprints"][level]
            staleness = Staleness(regrouped=[] if stands else [column])
        else:
            then = entry["cells"][(entry["table"]["groupby"] == column).to_numpy()]
            staleness = check_staleness(
                adata, {column: then}, n_obs=0
            )  # so that no subset is followed
        replace(staleness, regrouped=[*staleness.regrouped, *staleness.renamed]).tell("compare")
    return entry


def _format_1_fingerprint(adata: AnnDataLike, column: str) -> str:
    """Format 1 has one hash for a whole clustering, of which cell name has which label."""
    named = read_column(adata, column)
    cells = pd.util.hash_array(text_index(cell_names(adata)).to_numpy(), categorize=False)
    labels = np.append(pd.util.hash_array(named.names.to_numpy()), np.uint64(0))
    return f"{pd.util.hash_array(cells ^ labels[named.communities.community]).sum():016x}"
