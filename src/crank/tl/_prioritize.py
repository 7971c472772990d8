from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._core.options import Options, read_metrics
from crank._core.recipe import Knowledge, Scores
from crank._core.statistical import CommunityModel
from crank._io.neighbors import (
    Clustering,
    read_clustering,
    warn_about_input,
    warn_about_separate_samples,
)
from crank._io.objects import cell_nodes, check_adata, read_obsm
from crank._io.ownership import check_storable, claim, ranking_columns, save
from crank._io.settings import Settings, given_only
from crank._messages import info, listing, narrated, warn_unused
from crank._rank.knowledge import align_model, read_extra_metrics, read_known_good
from crank._rank.ranking import (
    MeasuredGraph,
    check_metrics,
    measure_graph,
    rank_communities,
    run_crank,
    warn_about_ranking,
    warn_about_tiny_components,
)
from crank._rank.stored import per_cell_fields, ranking_entry

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def prioritize(
    adata: AnnData,
    groupby: str | None = None,
    *,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    adjacency: Any = None,
    use_weights: bool = True,
    directed: bool = False,
    use_rep: str | None = None,
    batch_key: str | None = None,
    obsm: str | None = None,
    threshold: float | None = None,
    metrics: Iterable[str] | None = None,
    extra_metrics: Any = None,
    known_good: Iterable[Any] | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    min_size: int | None = None,
    max_size: int | None = None,
    model: CommunityModel | None = None,
    calibrate: bool = True,
    alpha: float = 0.15,
    prior: float = 0.05,
    n_bags: int | None = None,
    max_iter: int = 20,
    random_state: int = 0,
    n_jobs: int | None = None,
    key_added: str = "crank",
    copy: bool = False,
) -> AnnData | None:
    """Rank clusters by how likely they are to be real populations.

    By default this is CRank (Zitnik, Sosič and Leskovec, 2018) on the neighbour graph alone, read
    as :doc:`/paper` describes. With `use_rep` and `batch_key` it knows more, and ranks better.

    Each cluster also gets a grade, its `separation`, which predicts whether it comes back when
    subsamples of the cells are clustered again. In such a bootstrap about 90% of the *distinct*
    clusters are stable, 60% of the *borderline* ones and 20% of the *diffuse* ones. A stable
    cluster can still be an artefact, such as doublets or one batch; :func:`crank.tl.diagnose` looks
    for those. :func:`crank.pl.ranking` shows the grades beside each cluster's marker genes.

    Parameters
    ----------
    adata
        An AnnData or MuData with a neighbour graph. It may be backed or lazily read.
    groupby
        The column of `obs` with the clusters; by default `'leiden'`, else `'louvain'`.
        Cells with a missing label stay in the graph and belong to no cluster.
    neighbors_key
        Use the graph that `uns[neighbors_key]` names. The default is that of `sc.pp.neighbors`.
    obsp
        Use `obsp[obsp]` as the graph.
    adjacency
        Use this cells by cells matrix as the graph. Larger weights mean closer. A DataFrame,
        networkx or igraph graph is matched to the cells by name.
    use_weights
        If False, every edge has weight 1, also where its weight is missing.
    directed
        Use in- and out-degrees. By default an asymmetric graph is averaged with its transpose.
    use_rep
        An embedding in `obsm`, such as `'X_pca'`, or `'X'`. It adds the metrics `wholeness`,
        `population_share`, `isolation` and `contrast`, which improve on the graph alone. If the
        object has genes, they are read too, and add `gene_isolation`.
    batch_key
        The column of `obs` with samples or donors. It adds `batch_mixing`, which lowers the
        score of clusters that a batch sets apart. It also lets the embedding's metrics recognise
        one type in different batches. If the graph was built for each slide or sample, cohesion is
        judged within the samples.
    obsm
        Instead of `groupby`, rank the columns of this matrix of membership probabilities,
        such as topics or fates. They may overlap.
    threshold
        The probability from which a cell is a member. By default it is a member wherever it
        has at least half of its highest probability.
    metrics
        What to rank by. The default is `'likelihood'`, `'density'`, `'boundary'`,
        `'allegiance'`, `'retention'` and `'cohesion'`. There are also `'markers'`, which reads
        expression, and `'conductance'`, `'modularity'`, `'cut_ratio'`, `'flake_odf'`, `'tpr'`,
        `'fomd'` and `'size'`. `'compactness'` is for small modules of proteins or drugs, and is bad
        on cells.
    extra_metrics
        Your own metrics, higher better: a DataFrame indexed by cluster, or a dict of name to
        values. Values are a Series or dict by cluster, which may leave some out, or a function
        that takes the positions of one cluster's cells and returns a number.
    known_good
        Labels of clusters known to be real. Metrics that favour them gain weight.
    min_size, max_size
        Rank only the clusters within these sizes. The others stay in the graph, and are left out
        before the metrics are combined.
    layer, use_raw
        Where to read expression. For `'markers'` the default is `raw` if there is one, else `X`;
        with `use_rep` it is as in :func:`crank.tl.diagnose`.
    model
        A fitted :class:`crank.CommunityModel`, to use in place of the auxiliary model.
    calibrate
        If False, use the paper's Eqs. 1 to 5 as printed, with likelihood, density and boundary
        as logarithms. That mostly ranks by size.
    alpha
        The fraction of edges that is rewired to test robustness.
    prior
        The fraction of clusters that aggregation takes as its temporary gold standard.
    n_bags
        The number of rank ranges with an importance weight of their own; by default one per
        50 clusters, and at least 3. Beyond 1,000, there are no more bags than clusters.
    max_iter
        The most rounds of aggregation.
    random_state
        The seed for negative sampling with a `model`. Nothing else is random.
    n_jobs
        The most threads to use; by default all cores. The result does not depend on it.
    key_added
        The key in `uns`, and the prefix in `obs`.
    copy
        Write to a copy and return it.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `uns[key_added]`
            The ranking and how it was made. Read it with :func:`crank.get.ranking`.
        `obs[f"{key_added}_rank"]`, `obs[f"{key_added}_score"]`
            Those of the cell's cluster.
        `obs[f"{key_added}_membership"]`
            The probability that the cell belongs to its cluster.
        `obs[f"{key_added}_likelihood"]`
            How well the cluster explains the cell's edges.
        `obs[f"{key_added}_community"]`
            With `obsm`: the cell's strongest community, which the other columns speak of.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "bulk_labels")
    >>> crank.get.ranking(adata).index[0]
    'CD34+'
    """
    options = Options(
        metrics=read_metrics(metrics),
        use_weights=use_weights,
        directed=directed,
        calibrate=calibrate,
        model=model,
        alpha=alpha,
        prior=prior,
        n_bags=n_bags,
        max_iter=max_iter,
        random_state=random_state,
        n_jobs=n_jobs,
        min_size=min_size,
        max_size=max_size,
    )
    settings = Settings(
        groupby=groupby,
        use_rep=use_rep,
        batch_key=batch_key,
        layer=layer,
        use_raw=use_raw,
        neighbors_key=neighbors_key,
        obsp=obsp,
        adjacency=adjacency,
    )
    check_adata(adata)
    writes = ranking_columns(key_added, from_obsm=obsm is not None)
    claim(adata, key_added, "prioritize", writes, reads=settings.columns, copy=copy)
    clustering = _read_input(adata, settings, options, obsm, threshold)
    knowledge, entry = _read_knowledge(adata, clustering, settings, extra_metrics, known_good)
    options = clustering.options

    # CRank: sum the edges, and then fit the model, compute the four features, apply Eq. 1 and
    # aggregate, which is `score_communities` in `_core/recipe.py`.
    measured = measure_graph(clustering.neighbors.graph, clustering.clusters, options)
    warn_about_input(clustering, measured.network)
    warn_about_ranking(measured, has_embedding=use_rep is not None)
    if _is_informed(settings):
        scores = _informed_scores(clustering, measured, knowledge)
    else:
        scores = run_crank(measured, options, knowledge)
    ranking = rank_communities(measured, scores, options, knowledge.known_good)
    warn_about_tiny_components(ranking.table, options)
    if batch_key is None:
        warn_about_separate_samples(clustering, ranking.table)

    fields, cells = per_cell_fields(
        measured, scores.features, ranking, name_community=obsm is not None
    )
    del measured, scores  # their per-cell vectors make room for those in `obs`
    entry |= ranking_entry(adata, clustering, ranking, cells)
    columns = {f"{key_added}_{field}": values for field, values in fields.items()}
    result = save(adata, key_added, "prioritize", entry, columns, copy=copy)
    info(
        f"ranked {len(ranking.table)} clusters; added {key_added!r} to `uns`, and "
        f"{listing(columns)} to `obs`"
    )
    return result


# The options. Each imports what it needs, so that the default ranking loads no other feature.


def _is_informed(settings: Settings) -> bool:
    return settings.use_rep is not None or settings.batch_key is not None


def _read_input(
    adata: AnnData, settings: Settings, options: Options, obsm: str | None, threshold: float | None
) -> Clustering:
    """Read the clusters and the graph, and any embedding or batches that were asked for."""
    if obsm is None:
        warn_unused("without `obsm`", threshold=threshold is not None)
    elif settings.groupby is not None:
        raise ValueError("Pass either `groupby` or `obsm`, not both.")
    from_obsm = None if obsm is None else read_obsm(adata, obsm, threshold)
    clustering: Clustering
    if _is_informed(settings):
        from crank._refine.dataset import read_dataset

        clustering = read_dataset(
            adata, settings, options, only_as_asked=True, communities=from_obsm
        )
    else:
        clustering = read_clustering(adata, settings, options, from_obsm)
    if obsm is not None:
        clustering.params.update(given_only(obsm=obsm, threshold=threshold))
    if options.model is None:
        return clustering
    model = align_model(options.model, cell_nodes(adata), clustering.clusters.names)
    return replace(clustering, options=replace(options, model=model))


def _read_knowledge(
    adata: AnnData, clustering: Clustering, settings: Settings, extra_metrics: Any, known_good: Any
) -> tuple[Knowledge, dict[str, Any]]:
    """Return what is known beyond the graph, and any marker genes as parts of the stored entry."""
    named, options = clustering.clusters, clustering.options
    gold = read_known_good(known_good, named.names)
    supplied = read_extra_metrics(extra_metrics, named, pd.RangeIndex(adata.obs.shape[0]))
    for name in supplied:
        check_storable(name, "The name of an extra metric")

    stored = {}
    if "markers" in options.metrics:
        from crank._expression.markers import auroc_marker_table
        from crank._expression.sources import named_source

        source = named_source(adata, settings.layer, settings.use_raw)
        markers = auroc_marker_table(adata, source, named, options.n_threads)
        stored = {"marker_positions": markers.pop("position").to_numpy(), "markers": markers}
        supplied["markers"] = markers["auroc"].to_numpy().reshape(len(named.names), -1).mean(axis=1)
        clustering.params.pop("layer", None)  # the stored source has to be that of the markers
        clustering.params.update(source.params)
    elif "expression" not in clustering.params:
        warn_unused(
            "without the metric 'markers'",
            layer=settings.layer is not None,
            use_raw=settings.use_raw is not None,
        )

    options.warn_about_unused(known_good=gold is not None)
    if not _is_informed(settings):
        check_metrics(options, supplied)
    return Knowledge(supplied, gold), stored


def _informed_scores(
    clustering: Clustering, measured: MeasuredGraph, knowledge: Knowledge
) -> Scores:
    from crank._refine.analysis import merge_unbarred
    from crank._refine.dataset import Dataset
    from crank._refine.informed import informed_scores

    assert isinstance(clustering, Dataset)
    joined = merge_unbarred(clustering, measured.network)
    return informed_scores(clustering, measured, joined, knowledge)
