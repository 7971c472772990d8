"""Fill the template with a diagnosis."""

import json
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from crank._anndata.basis import find_basis, read_basis
from crank._anndata.clusters import read_column
from crank._anndata.expression import with_symbols
from crank._anndata.stored_diagnosis import StoredDiagnosis
from crank._files import for_spreadsheets
from crank._palette import BATCH_COLORS, VERDICT_COLORS
from crank._pipeline.batch_mix import batch_shares
from crank._pipeline.reasons import number, percent
from crank._report.points import pack_points

ARTEFACTS = ("low quality", "doublets")
LIBRARIES = ("scanpy-crank", "scanpy", "anndata", "numpy", "scipy", "pandas")
CSV_COLUMNS = [
    "rank",
    "verdict",
    "partner",
    "reason",
    "size",
    "markers",
    "merged",
    "leak",
    "same_population",
]


def render(
    adata: Any,
    diagnosis: StoredDiagnosis,
    *,
    gene_symbols: str | None,
    basis: str | None,
    title: str | None,
) -> str:
    """Give the whole page."""
    table, params = diagnosis.table, diagnosis.params
    markers, differences = (
        None if genes is None else with_symbols(adata, genes, params, gene_symbols)
        for genes in (diagnosis.markers, diagnosis.differences)
    )
    mix = (
        None
        if diagnosis.batches is None
        else batch_shares(diagnosis.batches, len(BATCH_COLORS) - 1)
    )
    parts = {
        "markers": markers,
        "differences": differences,
        "quality": _on_scales(diagnosis.quality),
    }
    by_cluster = {name: _by_cluster(part) for name, part in parts.items()}
    clusters = {
        name: row
        | {"id": place, "name": name, "mix": mix and mix[0].loc[name].tolist()}
        | {part: rows.get(name, []) for part, rows in by_cluster.items()}
        for place, (name, row) in enumerate(_without_nan(table).to_dict("index").items())
    }
    basis, points = _points(adata, diagnosis, basis)

    environment = Environment(
        loader=PackageLoader("crank._report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": percent, "number": number, "count": "{:,}".format}
    return environment.get_template("report.html").render(
        title=title or f"What the clusters in “{params['groupby']}” are",
        clusters=clusters,
        joins=_joins(clusters),
        n_cells=adata.obs.shape[0],
        params=params
        | {"gene_symbols": gene_symbols or params.get("gene_symbols"), "basis": basis},
        unchecked=diagnosis.unchecked,
        batches=mix and list(zip(mix[1].index, mix[1], BATCH_COLORS, strict=False)),
        points=points,
        data={"points": points, "csv": _csv_lines(table, clusters), "colors": VERDICT_COLORS},
        colors=VERDICT_COLORS,
        verdicts=json.loads((files("crank._report") / "assets/verdicts.json").read_bytes()),
        versions={name: _version(name) for name in LIBRARIES},
    )


def _without_nan(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).where(table.notna(), None)


def _by_cluster(part: pd.DataFrame | None) -> dict[str, list[dict[str, Any]]]:
    rows: dict[str, list[dict[str, Any]]] = {}
    if part is not None:
        for name, row in zip(part.index, _without_nan(part).to_dict("records"), strict=True):
            rows.setdefault(name, []).append(row)
    return rows


def _on_scales(quality: pd.DataFrame | None) -> pd.DataFrame | None:
    """Add where each number lies on its measure's scale, which all clusters share, in percent."""
    if quality is None:
        return None
    quality = quality.dropna(subset=["median", "elsewhere"])
    numbers, measure = (
        quality[["lower", "median", "upper", "elsewhere"]],
        quality["column"].to_numpy(),
    )
    least = numbers.min(axis=1).groupby(measure).transform("min").clip(upper=0).to_numpy()
    span = numbers.max(axis=1).groupby(measure).transform("max").to_numpy() - least
    places = {
        f"{c}_at": (100 * (numbers[c].to_numpy() - least) / (span + (span == 0))).round(1)
        for c in numbers
    }
    return quality.assign(**places)


def _joins(clusters: dict[str, dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """List the sets of clusters that are one population, leaving artefacts out of them."""
    unions: dict[str, list[dict[str, Any]]] = {}
    for cluster in clusters.values():
        if cluster["verdict"] not in ARTEFACTS:
            unions.setdefault(cluster["merged"], []).append(cluster)
    return [parts for parts in unions.values() if len(parts) > 1]


def _points(adata: Any, diagnosis: StoredDiagnosis, basis: str | None) -> tuple[str | None, Any]:
    if basis is None and (basis := find_basis(adata, None)) is None:
        return None, None
    key, xy = read_basis(adata, basis)
    named, order = read_column(adata, diagnosis.params["groupby"]), list(diagnosis.table.index)
    return key, pack_points(xy, named, order, flip="spatial" in key.lower())


def _csv_lines(table: pd.DataFrame, clusters: dict[str, dict[str, Any]]) -> list[str]:
    """Give the header, and a record per cluster, for the page to put in its own order."""
    genes = [
        ", ".join(marker["gene"] for marker in cluster["markers"]) for cluster in clusters.values()
    ]
    safe = for_spreadsheets(table.assign(markers=genes)[CSV_COLUMNS].round(3))
    style: dict[str, Any] = {"index": False, "lineterminator": "\r\n"}
    records = (safe.iloc[[row]].to_csv(header=False, **style) for row in range(len(safe)))
    return [safe.head(0).to_csv(**style), *records]


def _version(library: str) -> str:
    try:
        return version(library)
    except PackageNotFoundError:
        return "unknown"
