"""Read an object once: its clusters, its graph, and whatever further evidence it has."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crank._anndata import store
from crank._anndata.clusters import describe_column, find_column, read_batches, read_column
from crank._anndata.embedding import find_embedding, read_embedding
from crank._anndata.expression import Source, has_genes, read_expression
from crank._anndata.fingerprint import hash_names, shuffle_cells
from crank._anndata.neighbors import find_neighbors
from crank._anndata.quality import Requested, has_usual_name, read_quality
from crank._input.options import DEFAULT_EAGERNESS, Options, check_eagerness, check_whole
from crank._messages import argument, info, notice, warn, warn_unused
from crank._pipeline.analysis import check_cluster_count
from crank._pipeline.dataset import Dataset
from crank._pipeline.reasons import ONE_POPULATION


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments that say where the evidence is. None is for those that were not given."""

    groupby: str | None = None
    use_rep: str | None = None
    batch_key: str | None = None
    qc: Requested | None = None
    eagerness: float | None = None
    n_genes: int = 5
    layer: str | None = None
    use_raw: bool | None = None
    gene_symbols: str | None = None
    neighbors_key: str | None = None
    obsp: str | None = None
    adjacency: Any = None

    def __post_init__(self) -> None:
        check_whole("n_genes", self.n_genes, least=0)
        if self.eagerness is not None:
            check_eagerness(self.eagerness)

    @property
    def eagerness_or_default(self) -> float:
        """The eagerness to join with."""
        return DEFAULT_EAGERNESS if self.eagerness is None else float(self.eagerness)

    def as_stored(self) -> dict[str, Any]:
        """Give the settings that later calls keep."""
        names = (*OF_THE_OBJECT, *OF_THE_CLUSTERS)
        given = store.given_only(**{name: getattr(self, name) for name in names if name != "qc"})
        if self.qc is not None:
            given["qc"] = np.array(list(self.qc), dtype=object)
            given["qc_roles"] = np.array([role or "" for role in self.qc.values()], dtype=object)
        return given


#: Settings that hold for any clustering of an object, and those that belong to one clustering.
GENE_SETTINGS = ("layer", "use_raw", "gene_symbols")
OF_THE_OBJECT = (*GENE_SETTINGS, "qc", "batch_key")
OF_THE_CLUSTERS = ("use_rep", "neighbors_key", "obsp", "eagerness")


def read_dataset(adata: Any, settings: Settings, options: Options) -> Dataset:
    """Find and check everything, without working through any of it."""
    column = find_column(adata, settings.groupby)
    if settings.batch_key == column:
        raise ValueError(
            f"{argument('batch_key')} names the clusters themselves. Pass the samples."
        )
    clusters = read_column(adata, column)
    check_cluster_count(clusters)
    neighbors = find_neighbors(
        adata,
        options,
        neighbors_key=settings.neighbors_key,
        obsp=settings.obsp,
        adjacency=settings.adjacency,
    )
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
    if settings.n_genes > 0:
        expression, gene_params = read_expression(adata, shuffled, **genes)
    if expression is None:
        warn_unused("without genes", **{name: value is not None for name, value in genes.items()})

    params = store.given_only(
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
        n_genes=int(settings.n_genes),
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


def add_ranking_evidence(adata: Any, dataset: Dataset, settings: Settings) -> Dataset:
    """Add the evidence that an informed ranking was asked to use. Genes come with an embedding."""
    check_cluster_count(dataset.clusters)
    if settings.batch_key is not None:
        dataset = replace(dataset, batches=read_batches(adata, settings.batch_key))
    if settings.use_rep is None:
        return dataset
    n_jobs = dataset.options.n_threads
    embedding = read_embedding(adata, dataset.neighbors, settings.use_rep, n_jobs)
    dataset = replace(dataset, embedding=embedding)
    if dataset.clusters.communities.node is not None:  # overlapping ones share their genes
        return dataset
    shuffled = shuffle_cells(hash_names(adata))
    expression, params = read_expression(
        adata, shuffled, layer=settings.layer, use_raw=settings.use_raw, gene_symbols=None
    )
    return replace(dataset, shuffled=shuffled, expression=expression, params=params)


def keep_settings(
    adata: Any,
    asked: Settings,
    *,
    key: str = store.DIAGNOSIS_KEY,
    only: tuple[str, ...] = (*OF_THE_OBJECT, *OF_THE_CLUSTERS),
) -> Settings:
    """Fill in what was not given from a stored diagnosis, so that later calls agree with it.

    `asked.groupby` has to be resolved already.
    """
    if key not in store.stored_keys(adata, "diagnose"):
        return asked
    entry = store.read(adata, key, "diagnose")
    kept = _stored_settings(entry)

    dropped = set(kept) - set(only)
    if entry["params"]["groupby"] not in (asked.groupby, _source_column(adata, asked.groupby)):
        dropped |= set(OF_THE_CLUSTERS)
    if asked.layer is not None or asked.use_raw is not None:
        dropped |= {"layer", "use_raw"}
    if asked.n_genes == 0 or not has_genes(adata):
        dropped |= set(GENE_SETTINGS)
    if not (asked.neighbors_key is None and asked.obsp is None and asked.adjacency is None):
        dropped |= {"neighbors_key", "obsp", "use_rep"}
    if kept.get("batch_key") == asked.groupby:
        dropped.add("batch_key")
    # A graph that was built anew from another embedding takes that one along.
    if _recorded_embedding(adata, kept) != entry.get("graph_built_from", ""):
        dropped.add("use_rep")

    kept = {
        name: own
        for name, own in kept.items()
        if name not in dropped and getattr(asked, name) is None
    }
    for name in [name for name in kept if not _is_still_there(adata, name, kept[name])]:
        warn(f"The diagnosis was made with {argument(name)} {kept.pop(name)!r}, which is gone.")
    if kept:
        info(f"keeping the diagnosis's {', '.join(map(argument, kept))}")
    return replace(asked, **kept)


def graph_built_from(adata: Any, settings: Settings) -> str:
    """Name the embedding that scanpy recorded for the graph, or give an empty text."""
    return _recorded_embedding(adata, settings.as_stored())


def log_evidence(dataset: Dataset, *, one_population: bool) -> None:
    """Say what was taken for what, and what the user must know before following the advice."""
    params = dataset.params
    if one_population:
        notice(f"{ONE_POPULATION} No gene and no gap separates any of the clusters.")
    if dataset.expression is None:
        say = notice if params["n_genes"] else info
        say("without genes, joins are more cautious, and only a gap can split a cluster")
    else:
        info(f"    expression: {Source.of(params)}, read as {params['expression']}")
    if "use_rep" in params:
        info(f"    embedding: {params['use_rep']!r}")
    for name, column in dataset.quality.items():
        info(f"    quality: {name!r}, read as {column.role}")


def _stored_settings(entry: dict[str, Any]) -> dict[str, Any]:
    if "given" in entry:
        given = dict(entry["given"])
    else:
        # Format 2 does not say what was given, so keep what cannot have been a default.
        names = ("layer", "gene_symbols", "batch_key", "neighbors_key", "qc")
        given = {name: entry["params"][name] for name in names if name in entry["params"]}
        if all(map(has_usual_name, given.get("qc", []))):
            given.pop("qc", None)
        if "neighbors_key" not in given and entry["params"].get("obsp") not in (
            None,
            "connectivities",
        ):
            given["obsp"] = entry["params"]["obsp"]
    if "qc" in given:
        roles = given.pop("qc_roles", [""] * len(given["qc"]))
        given["qc"] = {
            str(name): role or None for name, role in zip(given["qc"], roles, strict=True)
        }
    return given


def _source_column(adata: Any, column: str | None) -> str | None:
    """Name the column that a merged or refined one was made from."""
    if column in store.stored_keys(adata, "merge", "refine"):
        return str(adata.uns[column]["params"]["groupby"])
    return None


def _recorded_embedding(adata: Any, given: dict[str, Any]) -> str:
    entry = adata.uns.get(given.get("neighbors_key", "neighbors"), {})
    recorded = entry.get("params", {}).get("use_rep", "") if hasattr(entry, "get") else ""
    return str(np.ravel(recorded)[0])


def _is_still_there(adata: Any, name: str, value: Any) -> bool:
    match name:
        case "layer":
            return value in adata.layers
        case "use_raw":
            return not value or adata.raw is not None
        case "gene_symbols":
            tables = [adata.var] if adata.raw is None else [adata.var, adata.raw.var]
            return any(value in table.columns for table in tables)
        case "qc":
            return all(column in adata.obs.columns for column in value)
        case "batch_key":
            return value in adata.obs.columns and len(read_column(adata, value).names) > 1
        case "use_rep":
            return value == "X" or value in adata.obsm
        case "neighbors_key":
            return value in adata.uns
        case "obsp":
            return value in adata.obsp
    return True
