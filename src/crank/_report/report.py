"""Find or make a diagnosis, and write it up."""

from __future__ import annotations

import html
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._anndata import store
from crank._anndata.clusters import check_adata, find_column, read_column
from crank._anndata.examination import Examination
from crank._anndata.fingerprint import fingerprints, follow, hash_names
from crank._anndata.neighbors import check_modalities
from crank._anndata.stored_diagnosis import DEFAULT_KEY, StoredDiagnosis, name_diagnosis
from crank._files import write_whole
from crank._input.options import Options
from crank._messages import info
from crank._report.page import render

if TYPE_CHECKING:
    from anndata import AnnData

N_GENES = 5


@dataclass(frozen=True)
class Report:
    """What :func:`crank.report` returns. A notebook shows it inline.

    Attributes
    ----------
    path
        The file that was written, if any.
    html
        The page.
    """

    path: Path | None
    html: str = field(repr=False)

    def _repr_html_(self) -> str:
        # A frame keeps the page's style and script apart from the notebook's.
        return (
            '<iframe title="crank report" sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: 800px; border: 0" srcdoc="{html.escape(self.html)}">'
            "</iframe>"
        )


def report(
    adata: AnnData,
    path: str | os.PathLike[str] | None = None,
    groupby: str | None = None,
    *,
    use_rep: str | None = None,
    batch_key: str | None = None,
    qc: Iterable[str] | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    basis: str | None = None,
    title: str | None = None,
) -> Report:
    """Write one page that says what to follow up, what to join and what to distrust.

    The page is a single file that works offline, and needs no Python to read. It uses a stored
    diagnosis if one fits the clusters and the arguments given, and else makes one, with the
    stored one's `groupby` and `batch_key` as defaults. The object is not changed.

    Parameters
    ----------
    adata
        An object with a neighbour graph and clusters.
    path
        The HTML file to write. Without one, the page is only returned.
    groupby
        The column of `obs` with the clusters. The default is that of the stored diagnosis, or
        else `'leiden'` or `'louvain'`.
    use_rep, batch_key, qc, layer, use_raw, gene_symbols, neighbors_key, obsp
        As in :func:`crank.tl.diagnose`.
    basis
        The coordinates to draw, as in :func:`crank.pl.embedding`.
    title
        The page's heading.

    Returns
    -------
    Report
        The page, which a notebook shows inline.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> "Follow up" in crank.report(adata, groupby="louvain").html
    True
    """
    check_adata(adata)
    path = None if path is None else _check_path(Path(path).expanduser())
    qc = qc if qc is None else [qc] if isinstance(qc, str) else list(qc or [])
    graph = {"neighbors_key": neighbors_key, "obsp": obsp}
    genes = {"layer": layer, "use_raw": use_raw}
    asked = store.given_only(
        groupby=groupby, use_rep=use_rep, batch_key=batch_key, qc=qc, **graph, **genes
    )
    diagnosis = _stored(adata, asked)
    if diagnosis is None or (gene_symbols is not None and diagnosis.markers is None):
        check_modalities(adata, None)
        groupby, batch_key = _as_last_time(adata, groupby, batch_key)
        exam = Examination.read(
            adata,
            find_column(adata, groupby),
            Options(),
            graph=graph | {"adjacency": None},
            use_rep=use_rep,
            batch_key=batch_key,
            n_genes=N_GENES,
            genes=genes | {"gene_symbols": gene_symbols},
        )
        names = exam.named.names
        diagnosis = name_diagnosis(exam.diagnose(qc), pd.Series(names, names, dtype=object))
    page = render(adata, diagnosis, gene_symbols=gene_symbols, basis=basis, title=title)
    if path is not None:
        write_whole(path, page.encode(errors="replace"))
        info(f"wrote the report to {path}")
    return Report(path, page)


def _check_path(path: Path) -> Path:
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}. Give a file name in a folder that exists.")
    if path.suffix.lower() not in (".html", ".htm") and (path.is_file() or not path.exists()):
        raise ValueError(f"The report is a web page, so {path} has to end in .html.")
    return path


def _as_last_time(
    adata: Any, groupby: str | None, batch_key: str | None
) -> tuple[str | None, str | None]:
    """Keep the columns of a diagnosis that no longer fits, unless others were asked for."""
    if DEFAULT_KEY in store.stored_keys(adata, "diagnose"):
        params = store.read(adata, DEFAULT_KEY, "diagnose")["params"]
        if groupby in (None, params["groupby"]) and params["groupby"] in adata.obs.columns:
            last = params.get("batch_key")
            return params["groupby"], batch_key or (last if last in adata.obs.columns else None)
    return groupby, batch_key


def _stored(adata: Any, asked: dict[str, Any]) -> StoredDiagnosis | None:
    """Find a diagnosis of these very clusters, made with all the arguments that were given."""
    for key in sorted(store.stored_keys(adata, "diagnose"), key=lambda key: key != DEFAULT_KEY):
        entry = store.read(adata, key, "diagnose")
        params = entry["params"] | {"qc": list(entry["params"].get("qc", []))}
        column = params["groupby"]
        if column in adata.obs.columns and all(params.get(name) == asked[name] for name in asked):
            now = fingerprints(hash_names(adata), read_column(adata, column))
            if (names := follow(entry["cells"], now, subset=False)) is not None:
                return name_diagnosis(entry, names)
    return None
