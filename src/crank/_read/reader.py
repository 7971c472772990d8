"""Read an object once: its clusters, its graph, and whatever further evidence it has."""

from dataclasses import replace
from typing import Any

from crank._input.graphs import check_combination
from crank._input.labels import NamedCommunities
from crank._input.options import Options
from crank._messages import argument, warn, warn_unused
from crank._read.cell_order import hash_names, shuffle_cells
from crank._read.clusters import (
    describe_column,
    find_column,
    read_batches,
    read_column,
    read_obsm,
)
from crank._read.dataset import Dataset, Neighbors
from crank._read.embedding import find_embedding, read_embedding
from crank._read.genes import read_expression
from crank._read.neighbors import find_neighbors
from crank._read.quality import read_quality
from crank._read.settings import GENE_SETTINGS, Settings, given_only

#: Every cluster is set beside every other.
MAX_CLUSTERS = 3000


def read_dataset(adata: Any, settings: Settings, options: Options, usual_n_genes: int) -> Dataset:
    """Find and check everything, without working through any of it."""
    options = replace(
        options, **given_only(use_weights=settings.use_weights, directed=settings.directed)
    )
    n_genes = usual_n_genes if settings.n_genes is None else int(settings.n_genes)
    column = find_column(adata, settings.groupby)
    if settings.batch_key == column:
        raise ValueError(
            f"{argument('batch_key')} names the clusters themselves. Pass the samples."
        )
    clusters = read_column(adata, column)
    check_cluster_count(clusters)
    neighbors = _find_neighbors(adata, settings, options)
    hashes = hash_names(adata)
    shuffled = shuffle_cells(hashes)

    use_rep = settings.use_rep
    if use_rep is None:
        use_rep = find_embedding(adata, neighbors, shuffled)
    if use_rep is None:
        warn(
            "No embedding was found, so the clusters are judged on the graph alone and on any "
            f"genes, which is less reliable. Run `sc.pp.pca`, or pass {argument('use_rep')}."
        )
    embedding = (
        None if use_rep is None else read_embedding(adata, neighbors, use_rep, options.n_threads)
    )
    batches = None if settings.batch_key is None else read_batches(adata, settings.batch_key)
    quality = read_quality(adata, settings.qc)

    genes = {name: getattr(settings, name) for name in GENE_SETTINGS}
    expression, gene_params = None, dict[str, Any]()
    if n_genes > 0:
        expression, gene_params = read_expression(adata, shuffled, settings, embedding)
    if expression is None:
        warn_unused("without genes", **{name: value is not None for name, value in genes.items()})

    params = given_only(
        groupby=column,
        obsp=neighbors.key,
        neighbors_key=settings.neighbors_key,
        use_weights=bool(options.use_weights),
        directed=bool(options.directed),
        use_rep=use_rep,
        batch_key=settings.batch_key,
        qc=list(quality) or None,
        qc_roles=[own.role for own in quality.values()] or None,
        eagerness=settings.eagerness_or_default,
        n_genes=n_genes,
        **gene_params,
    )
    return Dataset(
        clusters=clusters,
        column=describe_column(adata, column),
        neighbors=neighbors,
        options=options,
        cell_hashes=hashes,
        shuffled=shuffled,
        embedding=embedding,
        batches=batches,
        quality=quality,
        expression=expression,
        params=params,
    )


def read_for_ranking(
    adata: Any, settings: Settings, options: Options, *, obsm: str | None, threshold: float | None
) -> Dataset:
    """Read only what a ranking was asked to use. Genes come with an embedding."""
    column = None
    if obsm is None:
        column = describe_column(adata, find_column(adata, settings.groupby))
        clusters = read_column(adata, column.name)
        warn_unused("without `obsm`", threshold=threshold is not None)
        params: dict[str, Any] = {"groupby": column.name}
    elif settings.groupby is None:
        clusters = read_obsm(adata, obsm, threshold)
        params = given_only(obsm=obsm, threshold=threshold)
    else:
        raise ValueError("Pass either `groupby` or `obsm`, not both.")
    neighbors = _find_neighbors(adata, settings, options)
    check_combination(neighbors.graph, clusters.communities, options)
    use_rep, batch_key = settings.use_rep, settings.batch_key
    params |= given_only(obsp=neighbors.key, use_rep=use_rep, batch_key=batch_key)
    dataset = Dataset(clusters, column, neighbors, options, params=params)

    if use_rep is not None or batch_key is not None:
        check_cluster_count(clusters)
    if batch_key is not None:
        dataset = replace(dataset, batches=read_batches(adata, batch_key))
    if use_rep is not None:
        embedding = read_embedding(adata, neighbors, use_rep, options.n_threads)
        dataset = replace(dataset, embedding=embedding)
    overlap = clusters.communities.node is not None  # then they share their genes too
    if use_rep is not None and not overlap:
        shuffled = shuffle_cells(hash_names(adata))
        expression, gene_params = read_expression(adata, shuffled, settings, dataset.embedding)
        dataset = replace(
            dataset, shuffled=shuffled, expression=expression, params=params | gene_params
        )
    return dataset


def _find_neighbors(adata: Any, settings: Settings, options: Options) -> Neighbors:
    names = {"neighbors_key": settings.neighbors_key, "obsp": settings.obsp}
    return find_neighbors(adata, options, adjacency=settings.adjacency, **names)


def check_cluster_count(clusters: NamedCommunities) -> None:
    """Refuse, before any work, more clusters than can be compared in pairs."""
    if len(clusters.names) > MAX_CLUSTERS:
        raise ValueError(
            f"There are {len(clusters.names):,} clusters, but at most {MAX_CLUSTERS:,} can be set "
            "beside each other. Cluster at a lower resolution, or rank by the graph alone."
        )
