"""Fill the template with a diagnosis."""

import hashlib
import json
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from crank._anndata.evidence.cell_order import hash_names, shuffle_cells
from crank._anndata.evidence.clusters import read_column
from crank._anndata.lazy import load, obs_column
from crank._anndata.results.diagnosis import StoredDiagnosis, batch_shares
from crank._core.compute import Array
from crank._files import for_spreadsheets
from crank._input.labels import text_index
from crank._messages import said_so_far
from crank._palette import BATCH_COLORS
from crank._pipeline.dataset import Dataset
from crank._pipeline.reasons import ONE_POPULATION, count, number, percent
from crank._report import cell_map, graphics
from crank._report.content import (
    GeneIndex,
    Record,
    describe_clusters,
    describe_joins,
    describe_origins,
)
from crank._verdicts import VERDICT_COLORS, VERDICTS

LIBRARIES = ("scanpy-crank", "scanpy", "anndata", "numpy", "scipy", "pandas")
CSV_COLUMNS = [
    *("rank", "verdict", "partner", "reason", "size"),
    *("markers", "merged", "leak", "same_population"),
]
N_DOT_PLOT_GENES = 3


def render(
    adata: Any,
    diagnosis: StoredDiagnosis,
    dataset: Dataset | None,
    *,
    gene_symbols: str | None,
    layout: tuple[str, Array] | None,
    title: str | None,
) -> str:
    """Give the whole page. Without a `dataset`, it shows only what the diagnosis has stored."""
    params, column = diagnosis.params, diagnosis.params["groupby"]
    warnings = _as_sentences([*diagnosis.entry.get("warnings", []), *said_so_far()])
    title = title or f"What the clusters in “{column}” are"
    expression = None if dataset is None else dataset.expression
    capacity = graphics.max_mapped_genes(len(diagnosis.table))
    genes = GeneIndex(adata, expression, gene_symbols, capacity)
    clusters = describe_clusters(diagnosis, genes)
    unions = describe_joins(diagnosis, clusters, genes)
    origins = describe_origins(adata, column, genes)

    batches = []
    if diagnosis.batches is not None:
        shares, overall = batch_shares(diagnosis.batches, len(BATCH_COLORS) - 1)
        for (name, share), color in zip(overall.items(), BATCH_COLORS, strict=False):
            batches.append({"name": name, "share": share, "color": color})
        for name, cluster in clusters.items():
            cluster["mix"] = shares.loc[name].tolist() if name in shares.index else []

    basis, xy = layout or (None, None)
    data = _drawn(adata, diagnosis, dataset, clusters, genes, batches, basis, xy) | {
        "key": _storage_key(diagnosis, title),
        "genes": genes.names,
        "batches": batches,
        "joins": _joins_for_script(unions),
        "colors": VERDICT_COLORS,
        "csv": _csv_lines(diagnosis.table, clusters),
    }

    environment = Environment(
        loader=PackageLoader("crank._report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": percent, "number": number, "count": count}
    environment.filters["thousands"] = "{:,}".format
    shown = {"gene_symbols": gene_symbols or params.get("gene_symbols"), "basis": basis}
    return environment.get_template("report.html").render(
        title=title,
        n_cells=adata.obs.shape[0],
        clusters=clusters,
        unions=unions,
        origins=origins,
        batches=batches,
        one_population=diagnosis.one_population,
        warnings=warnings,
        unchecked=diagnosis.unchecked,
        params=params | shown,
        data=data,
        colors=VERDICT_COLORS,
        verdicts=VERDICTS,
        figures=_asset("figures.json"),
        versions={name: _version(name) for name in LIBRARIES},
    )


def _drawn(
    adata: Any,
    diagnosis: StoredDiagnosis,
    dataset: Dataset | None,
    clusters: dict[str, Record],
    genes: GeneIndex,
    batches: list[Record],
    basis: str | None,
    xy: Array | None,
) -> dict[str, Any]:
    """Give the clusters, the map and the dot plot, as the page's script wants them."""
    column, order = diagnosis.params["groupby"], diagnosis.table.index
    labels, names = read_column(adata, column)
    place = np.append(order.get_indexer(names), -1)[
        labels.community
    ]  # each cell's row in the table
    positions = np.array(list(genes.numbers), dtype=int)
    sample = graphics.read_sample(dataset, place)

    dots = None
    if sample is not None:
        best = [cluster["markers"][:N_DOT_PLOT_GENES] for cluster in clusters.values()]
        markers = [[gene["id"] for gene in own if gene["id"] is not None] for own in best]
        dots = graphics.dot_plot_data(sample, place, markers, positions)

    points = None
    if basis is not None and xy is not None and not np.isnan(xy).all():
        shuffled = shuffle_cells(hash_names(adata)) if dataset is None else dataset.shuffled
        flip = "spatial" in basis.lower()
        points, cells = graphics.map_data(
            xy, place, shuffled, dataset, sample, positions, flip=flip
        )
        if dataset is not None and dataset.batches is not None:
            # Batches that have no colour of their own share the last one.
            colored = pd.Index([batch["name"] for batch in batches], dtype=object)
            color = colored.get_indexer(dataset.batches.names) % len(colored)
            of_cell = np.append(color, cell_map.NO_LEVEL)[dataset.batches.communities.community]
            points["batches"] = cell_map.pack(of_cell[cells], "u1")

    values = obs_column(adata, column)
    categories = text_index(values.cat.categories) if values.dtype == "category" else names
    stored = list(load(adata.uns.get(f"{column}_colors", [])))
    related = [] if dots is None else dots["clusters"]
    colors = graphics.cluster_colors(
        stored, len(categories), categories.get_indexer(order), related
    )
    for cluster, color in zip(clusters.values(), colors, strict=True):
        cluster["color"] = color

    listed = [
        {
            "label": cluster["name"],
            "cells": cluster["size"],
            "verdict": cluster["verdict"],
            "color": cluster["color"],
            "partner": None if cluster["partner"] is None else clusters[cluster["partner"]]["id"],
            "place": place_in_column,
        }
        for cluster, place_in_column in zip(
            clusters.values(), names.get_indexer(order).tolist(), strict=True
        )
    ]
    return {"clusters": listed, "points": points, "dots": dots}


def _joins_for_script(unions: list[Record]) -> list[Record]:
    joins = sorted(
        (join for union in unions for join in union["joins"]), key=lambda join: join["id"]
    )
    return [
        {
            "ends": join["ends"],
            "sides": [[c["id"] for c in join[side]] for side in ("first", "second")],
        }
        for join in joins
    ]


def _storage_key(diagnosis: StoredDiagnosis, title: str) -> str:
    """Name the place in the browser for this report's decisions, and for no other's."""
    entry = diagnosis.entry
    identity = [
        title,
        list(diagnosis.table.index),
        entry["cells"]["fingerprint"].tolist(),
        sorted(entry.get("digests", {}).items()),
    ]
    return "crank:" + hashlib.blake2b(ascii(identity).encode(), digest_size=12).hexdigest()


def _csv_lines(table: pd.DataFrame, clusters: dict[str, Record]) -> list[str]:
    """Give the header, and a record per cluster, for the page to put in its own order."""
    genes = [
        ", ".join(gene["gene"] for gene in cluster["markers"]) for cluster in clusters.values()
    ]
    safe = for_spreadsheets(table.assign(markers=genes)[CSV_COLUMNS].round(3))
    style: dict[str, Any] = {"index": False, "lineterminator": "\r\n"}
    records = (safe.iloc[[row]].to_csv(header=False, **style) for row in range(len(safe)))
    return [safe.head(0).to_csv(**style), *records]


def _as_sentences(messages: list[str]) -> list[str]:
    """Word the call's warnings for the page, which has its own banner for one population."""
    sentences = [f"{text[0].upper()}{text[1:].rstrip('.')}." for text in dict.fromkeys(messages)]
    return [text.replace("`", "") for text in sentences if not text.startswith(ONE_POPULATION)]


def _asset(name: str) -> Any:
    return json.loads((files("crank._report") / "assets" / name).read_bytes())


def _version(library: str) -> str:
    try:
        return version(library)
    except PackageNotFoundError:
        return "unknown"
