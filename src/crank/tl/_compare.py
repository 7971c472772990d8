from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._core.options import Options
from crank._core.recipe import Knowledge
from crank._io.labels import warn_about_unassigned
from crank._io.neighbors import (
    check_modalities,
    find_neighbors,
    warn_about_neighbors,
    warn_about_other_graph,
)
from crank._io.objects import check_adata, describe_column, find_column, hash_names, read_column
from crank._io.ownership import claim, save
from crank._io.settings import Settings, given_only
from crank._io.staleness import fingerprints
from crank._messages import info, narrated
from crank._rank.comparison import clustering_table, stack_clusterings, summarize
from crank._rank.ranking import measure_graph, run_crank

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def compare(
    adata: AnnData,
    groupby: Iterable[str],
    *,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    adjacency: Any = None,
    use_weights: bool = True,
    n_jobs: int | None = None,
    key_added: str = "crank_compare",
    copy: bool = False,
) -> AnnData | None:
    """Measure several clusterings on one absolute scale, to see which splits are real.

    Each cluster is linked to its parent: the cluster of the next coarser clustering that holds
    most of its cells. No clustering is named best, as different parts of the data often need
    different resolutions.

    Parameters
    ----------
    adata
        An object with a neighbour graph.
    groupby
        Two or more columns of `obs`. They are put in order of their number of clusters.
    neighbors_key, obsp, adjacency, use_weights, n_jobs, copy
        As in :func:`crank.tl.prioritize`.
    key_added
        The key in `uns`.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. Sets `uns[key_added]`; read it with
        :func:`crank.get.comparison`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.compare(adata, ["louvain", "bulk_labels"])
    >>> crank.get.comparison(adata, summary=True)["n_clusters"].to_dict()
    {'bulk_labels': 10, 'louvain': 11}
    """
    options = Options(use_weights=use_weights, n_jobs=n_jobs)
    groupby = [groupby] if isinstance(groupby, str) else list(groupby)
    check_adata(adata)
    check_modalities(adata, adjacency)
    claim(adata, key_added, "compare", [], reads=groupby, copy=copy)
    if not 2 <= len(set(groupby)) == len(groupby):
        raise ValueError(
            "`groupby` must list two or more different columns of `obs`. "
            "For one clustering, use `crank.tl.prioritize`."
        )
    given = {column: read_column(adata, find_column(adata, column)) for column in groupby}
    clusterings = dict(sorted(given.items(), key=lambda item: len(item[1].names)))
    graph = Settings(neighbors_key=neighbors_key, obsp=obsp, adjacency=adjacency)
    neighbors = find_neighbors(adata, options, graph)

    tables, coarser = {}, None
    for column, named in clusterings.items():
        measured = measure_graph(neighbors.graph, named, options)
        if coarser is None:
            warn_about_neighbors(neighbors, measured.network, options)
        warn_about_other_graph(
            describe_column(adata, column), neighbors, measured.network, named.names
        )
        warn_about_unassigned(named.names)
        scores = run_crank(measured, options, Knowledge({}))
        tables[column] = clustering_table(measured, scores, coarser)
        coarser = named

    hashes = hash_names(adata)
    params = {"use_weights": bool(use_weights), "symmetrized": measured.network.symmetrized}
    entry = {
        "params": params | given_only(obsp=neighbors.key),
        "table": stack_clusterings(tables),
        "summary": summarize(tables),
        "cells": pd.concat([fingerprints(hashes, named) for named in clusterings.values()]),
    }
    result = save(adata, key_added, "compare", entry, {}, copy=copy)
    info(f"compared {len(tables)} clusterings; added {key_added!r} to `uns`")
    return result
