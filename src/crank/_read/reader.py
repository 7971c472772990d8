"""Read an object once: its clusters, its graph, and whatever further evidence it has."""

from dataclasses import replace

from crank._input.graphs import check_combination
from crank._input.labels import NamedCommunities
from crank._input.options import DEFAULT_EAGERNESS, Options
from crank._messages import argument, warn, warn_unused
from crank._rank.auroc import N_MARKERS
from crank._read.cell_order import hash_names, shuffle_cells
from crank._read.clusters import describe_column, find_column, read_batches, read_column
from crank._read.dataset import Dataset
from crank._read.embedding import find_embedding, read_embedding
from crank._read.genes import read_expression
from crank._read.lazy import AnnDataLike
from crank._read.neighbors import check_modalities, find_neighbors
from crank._read.quality import read_quality
from crank._read.settings import GENE_SETTINGS, Settings, given_only
from crank._read.sources import OnOpen

#: Every cluster is set beside every other.
MAX_CLUSTERS = 3000
#: How many genes are listed for each side of a join or split, unless the user says otherwise.
N_GENES_A_SIDE = 3


def read_dataset(
    adata: AnnDataLike,
    settings: Settings,
    options: Options,
    *,
    usual_n_genes: int = N_MARKERS,
    only_as_asked: bool = False,
    communities: NamedCommunities | None = None,
    on_open: OnOpen | None = None,
) -> Dataset:
    """Find and check everything, without working through any of it.

    A plain ranking reads `only_as_asked`: no quality, and an embedding and genes only with
    `use_rep`. It may bring `communities` in place of a column's clusters.
    """
    check_modalities(adata, settings.adjacency)
    options = replace(
        options, **given_only(use_weights=settings.use_weights, directed=settings.directed)
    )
    clusters, column = communities, None
    if clusters is None:
        column = describe_column(adata, find_column(adata, settings.groupby))
        clusters = read_column(adata, column.name)
    if column is not None and settings.batch_key == column.name:
        raise ValueError(
            f"{argument('batch_key')} names the clusters themselves. Pass the column of samples."
        )
    neighbors = find_neighbors(adata, options, settings)
    check_combination(neighbors.graph, clusters.communities, options)
    params = given_only(
        groupby=column and column.name, obsp=neighbors.key, batch_key=settings.batch_key
    )
    dataset = Dataset(clusters, column, neighbors, options, params=params)
    if only_as_asked and settings.use_rep is None and settings.batch_key is None:
        return dataset

    check_cluster_count(clusters)
    hashes = hash_names(adata)
    shuffled, use_rep, embedding = shuffle_cells(hashes), settings.use_rep, None
    if use_rep is None and not only_as_asked:
        use_rep = find_embedding(adata, neighbors, shuffled)
        if use_rep is None:
            warn(
                "No embedding was found, so the clusters are judged on the graph alone and on any "
                f"genes, which is less reliable. Run `sc.pp.pca`, or pass {argument('use_rep')}."
            )
    if use_rep is not None:
        embedding = read_embedding(adata, neighbors, use_rep)
        params["use_rep"] = use_rep
    batches = None if settings.batch_key is None else read_batches(adata, settings.batch_key)
    quality = {} if only_as_asked else read_quality(adata, settings.qc)

    n_genes = usual_n_genes if settings.n_genes is None else int(settings.n_genes)
    # Communities that overlap share their genes too.
    is_informed = use_rep is not None and clusters.communities.node is None
    expression = None
    if is_informed if only_as_asked else n_genes > 0:
        expression = read_expression(adata, shuffled, settings, embedding, on_open)
        params |= {} if expression is None else expression.params
    if not only_as_asked:
        if expression is None:
            given = {name: getattr(settings, name) is not None for name in GENE_SETTINGS}
            warn_unused("without genes", **given)
        eagerness = DEFAULT_EAGERNESS if settings.eagerness is None else float(settings.eagerness)
        params |= given_only(
            neighbors_key=settings.neighbors_key,
            use_weights=bool(options.use_weights),
            directed=bool(options.directed),
            qc=list(quality) or None,
            qc_roles=[column.role for column in quality.values()] or None,
            eagerness=eagerness,
            n_genes=n_genes,
        )
    return replace(
        dataset,
        cell_hashes=hashes,
        shuffled=shuffled,
        embedding=embedding,
        batches=batches,
        quality=quality,
        expression=expression,
    )


def check_cluster_count(clusters: NamedCommunities) -> None:
    """Refuse, before any work, more clusters than can be compared in pairs."""
    if len(clusters.names) > MAX_CLUSTERS:
        raise ValueError(
            f"There are {len(clusters.names):,} clusters, but at most {MAX_CLUSTERS:,} can be "
            "compared with each other. Cluster at a lower resolution, or rank by the graph alone."
        )
