"""Find the embedding that the graph was built from, and the one to draw the cells on."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from crank._compute import Array, dense
from crank._core.graph import LazyGraph
from crank._io.matrices import Matrix
from crank._io.neighbors import Neighbors
from crank._io.objects import AnnDataLike, embeddings, load
from crank._messages import argument, info, listing, notice, warn

#: scanpy builds the graph on `X` itself up to this many genes.
MAX_GENES_WITHOUT_PCA = 50
#: A wider matrix in `obsm` is expression or peaks, and no embedding.
MAX_DIMENSIONS = 2048
N_TESTED_CELLS = 60
#: As many nearest cells are tested as nearly all cells have neighbours, within these bounds. Fewer
#: would not do: in an uncorrected PCA, the very nearest cells are neighbours too.
MIN_NEAREST = 5
MAX_NEAREST = 30
FEWEST_QUANTILE = 0.05
MAX_MAP_DIMENSIONS = 3
#: Graphs are often built from the first so many columns only.
USUAL_WIDTHS = (10, 15, 20, 25, 30, 40, 50)
#: The share of their nearest cells that the tested cells must have as neighbours in the graph.
#: A map, or a few genes, can keep neighbours close without being their source, so need more.
MIN_FIT = 0.6
MIN_FIT_OF_MAP_OR_GENES = 0.9
PCA_KEY = re.compile(r"(.+:)?(X_)?pca", re.IGNORECASE)

USUAL_BASES = ("umap", "tsne", "spatial", "pca")


def read_embedding(adata: AnnDataLike, neighbors: Neighbors, key: str) -> Matrix:
    """Open the embedding of this name, as far as scanpy used it for the graph."""
    advice = f"Pass another as {argument('use_rep')}, or leave out the cells that lack them."
    if not isinstance(key, str):
        raise TypeError(f"`use_rep` names a key of `obsm`, and cannot be a {type(key).__name__}.")
    obsm = embeddings(adata)
    if key == "X" and key not in obsm and _has_x(adata):
        return Matrix(adata.X, "The embedding `X`", advice)
    if key not in obsm:
        raise KeyError(
            f"`obsm` has no {key!r}. Pass one of its keys as {argument('use_rep')}: "
            f"{listing(obsm)}."
        )
    recorded, n_pcs = recorded_embedding(neighbors.built_with), _recorded(neighbors, "n_pcs")
    was_used = recorded == key if recorded is not None else PCA_KEY.fullmatch(key)
    n_columns = int(n_pcs) if was_used and isinstance(n_pcs, int | np.integer) else None
    return Matrix(obsm[key], f"The embedding `obsm[{key!r}]`", advice, n_columns)


def find_embedding(adata: AnnDataLike, neighbors: Neighbors, shuffled: Array) -> str | None:
    """Name the embedding that the graph was built from: as recorded, or else as tested."""
    obsm = embeddings(adata)
    recorded = recorded_embedding(neighbors.built_with)
    if recorded is not None:
        if recorded in obsm or (recorded == "X" and _has_x(adata)):
            return recorded
        warn(
            f"The graph was built from `obsm[{recorded!r}]`, which is gone, so no embedding is "
            f"used. Pass another as {argument('use_rep')}."
        )
        return None

    pca = next((key for key in filter(PCA_KEY.fullmatch, obsm) if _has_all_cells(key, obsm)), None)
    if _recorded(neighbors, "n_pcs") == 0 and _has_x(adata):
        return "X"
    # A spatial graph is built from places, which say nothing of what the cells are.
    candidates = [key for key in obsm if key != pca and "spatial" not in key.lower()]
    if _has_x(adata) and adata.X.shape[1] <= MAX_GENES_WITHOUT_PCA:
        candidates.append("X")
    if not candidates:
        return pca
    if pca is not None:
        candidates.insert(0, pca)  # it wins a tie

    fits = _test_candidates(adata, neighbors, candidates, shuffled)
    best = max(fits, key=lambda key: round(fits[key], 2), default=None)
    if best is not None and fits[best] >= MIN_FIT:
        say = info if best == pca else notice
        say(f"using {best!r} as the embedding, since it fits the graph best")
        return best
    if pca is not None:
        notice(
            f"no embedding fits the graph, so {pca!r} is used. If the graph was built from "
            f"another, pass that as {argument('use_rep')}."
        )
    return pca


def recorded_embedding(built_with: Mapping[str, Any]) -> str | None:
    """Return the `use_rep` that scanpy recorded for a graph, as a key of `obsm` or as 'X'.

    From 1.13 on, scanpy records an accessor as JSON in a list of one: `['["obsm", "X_scVI"]']`.
    """
    recorded = np.ravel(built_with.get("use_rep", []))
    if len(recorded) != 1 or not isinstance(recorded[0], str):
        return None
    if not recorded[0].startswith('["'):
        return str(recorded[0])
    match json.loads(recorded[0]):
        case ["obsm", key]:
            return str(key)
        case ["layers", None]:
            return "X"
    return None


def graph_rows(neighbors: Neighbors, cells: Array) -> sparse.csr_array:
    """Read some cells' rows of the graph."""
    graph = neighbors.graph.graph
    rows = Matrix(graph.array if isinstance(graph, LazyGraph) else graph.matrix).take(cells)
    rows = sparse.csr_array(rows)
    rows.eliminate_zeros()
    return rows


def _test_candidates(
    adata: AnnDataLike, neighbors: Neighbors, keys: list[str], shuffled: Array
) -> dict[str, float]:
    """Return the share of a few cells' nearest cells, in each candidate, that are their neighbours.

    The nearest are sought among the neighbours' neighbours, so that only those have to be read.
    """
    tested = shuffled[:N_TESTED_CELLS]
    edges = graph_rows(neighbors, tested)
    if edges.nnz == 0:
        return {}
    second_edges = graph_rows(neighbors, np.unique(edges.indices))
    pool = np.unique(np.concatenate([tested, edges.indices, second_edges.indices]))
    is_neighbor = edges[:, pool].toarray() != 0  # (n_tested, n_pool)
    tested_in_pool = np.searchsorted(pool, tested)

    fits = {}
    for key in keys:
        # `obsm` also holds tables of text and of other measurements.
        with suppress(ValueError, TypeError, AttributeError):
            matrix = read_embedding(adata, neighbors, key)
            n_dimensions = matrix.shape[1]
            if n_dimensions > MAX_DIMENSIONS:
                continue
            points = dense(matrix.take(pool)).astype(np.float64)
            if not np.isfinite(points).all():
                continue
            widths = [width for width in USUAL_WIDTHS if width < n_dimensions] + [n_dimensions]
            fit = max(_fit(points[:, :width], tested_in_pool, is_neighbor) for width in widths)
            is_map_or_genes = key == "X" or (
                n_dimensions <= MAX_MAP_DIMENSIONS and not PCA_KEY.fullmatch(key)
            )
            if fit >= MIN_FIT_OF_MAP_OR_GENES or not is_map_or_genes:
                fits[key] = fit
    return fits


def _fit(points: Array, tested: Array, is_neighbor: Array) -> float:
    """Return the share of the nearest points that are neighbours, by the better of two metrics."""
    products = points[tested] @ points.T  # (n_tested, n_pool)
    squared_lengths = (points**2).sum(axis=1)
    # Each leaves out the terms that are the same along a row.
    euclidean = squared_lengths - 2 * products
    cosine = -products / np.sqrt(np.maximum(squared_lengths, 1e-300))
    n_neighbors = int(np.quantile(is_neighbor.sum(axis=1), FEWEST_QUANTILE, method="lower"))
    n_nearest = min(max(n_neighbors, MIN_NEAREST), MAX_NEAREST, len(points) - 1)
    rows = np.arange(len(tested))
    shares = []
    for distance in (euclidean, cosine):
        distance[rows, tested] = np.inf
        nearest = np.argpartition(distance, n_nearest - 1, axis=1)[:, :n_nearest]
        shares.append(is_neighbor[rows[:, None], nearest].mean())
    return float(max(shares))


def _recorded(neighbors: Neighbors, name: str) -> Any:
    value = neighbors.built_with.get(name)
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def _has_all_cells(key: str, obsm: Mapping[str, Any]) -> bool:
    """Tell whether an embedding is usable. That of a modality may lack some of the cells."""
    return ":" not in key or not np.isnan(obsm[key][:, 0]).any()


def _bare(key: str) -> str:
    return re.sub(r"(^|:)x_", r"\1", key.lower())


def _has_x(adata: AnnDataLike) -> bool:
    return getattr(adata, "X", None) is not None and adata.X.shape[1] > 0


def find_basis(adata: AnnDataLike, basis: str | None) -> str | None:
    """Find a key in `obsm`, with or without `X_`, and in any letter case."""
    obsm = embeddings(adata)
    for name in USUAL_BASES if basis is None else [basis]:
        for wanted in (name, f"X_{name}"):
            if wanted in obsm:
                return wanted
        keys = [key for key in obsm if _bare(key) == _bare(name)]
        keys = keys or [key for key in obsm if _bare(key.partition(":")[2]) == _bare(name)]
        if len(keys) > 1:
            warn(f"`obsm` has {listing(keys)}, and the first is drawn. Pass `basis` to choose.")
        if keys:
            return keys[0]
    return None


def read_basis(adata: AnnDataLike, basis: str | None) -> tuple[str, np.ndarray]:
    """Return the key and the coordinates, which are NaN for cells that lack either of them."""
    if (key := find_basis(adata, basis)) is None:
        raise KeyError(
            f"`obsm` has no embedding {listing(USUAL_BASES if basis is None else [basis])}. Run "
            f"`sc.tl.umap`, or pass one of its keys as {argument('basis')}: "
            f"{listing(embeddings(adata))}."
        )
    matrix = embeddings(adata)[key]
    if len(matrix.shape) != 2 or matrix.shape[1] < 2:
        raise ValueError(f"`obsm[{key!r}]` has fewer than two columns. Pass another basis.")
    xy = (
        load(matrix).to_numpy(na_value=np.nan)[:, :2]
        if hasattr(matrix, "columns")
        else load(matrix[:, :2])
    )
    xy = np.array(xy.toarray() if sparse.issparse(xy) else xy, dtype=float)
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    return key, xy


def central_point(points: np.ndarray) -> np.ndarray | None:
    """Find a central cell, since the median of a cluster in two parts may lie between them."""
    points = points[~np.isnan(points[:, 0])]
    if len(points) == 0:
        return None
    return points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
