"""Find or make a diagnosis, and write it up."""

from __future__ import annotations

import html
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crank._anndata.evidence.basis import find_basis, read_basis
from crank._anndata.evidence.cell_order import hash_names
from crank._anndata.evidence.clusters import check_adata, read_column
from crank._anndata.evidence.dataset import log_evidence
from crank._anndata.evidence.neighbors import check_modalities
from crank._anndata.evidence.settings import Settings
from crank._anndata.evidence.sources import has_genes
from crank._anndata.results import store
from crank._anndata.results.continuation import (
    judged_column,
    keep_settings,
    last_diagnosed_column,
    latest_first,
)
from crank._anndata.results.diagnosis import StoredDiagnosis, diagnosis_entry, name_diagnosis
from crank._anndata.results.digests import is_unchanged
from crank._anndata.results.fingerprint import fingerprints, follow
from crank._anndata.results.judgement import Judgement
from crank._files import write_whole
from crank._messages import info, narrated, notice, step
from crank._pipeline.dataset import Dataset
from crank._pipeline.diagnosis import diagnose_clusters
from crank._report.page import render

if TYPE_CHECKING:
    from anndata import AnnData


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


@narrated
def report(
    adata: AnnData,
    path: str | os.PathLike[str] | None = None,
    groupby: str | None = None,
    *,
    use_rep: str | None = None,
    batch_key: str | None = None,
    qc: Iterable[str] | Mapping[str, str] | None = None,
    eagerness: float | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ignore_genes: Iterable[str] | None = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    basis: str | None = None,
    title: str | None = None,
) -> Report:
    """Write one page that says what to follow up, what to join and what to distrust.

    The page is a single file that works offline, and needs no Python to read. Its reader can
    name the clusters, and save those decisions for :func:`crank.tl.annotate`.

    A stored diagnosis is used if its clusters and all its evidence are unchanged. Otherwise one is
    made, with the arguments of the call that made or last judged the column as defaults. The
    object is not changed.

    Parameters
    ----------
    adata
        An object with a neighbour graph and clusters.
    path
        The HTML file to write. Without one, the page is only returned.
    groupby
        The column of `obs` with the clusters. The default is that of the stored diagnosis, or
        else `'leiden'` or `'louvain'`.
    use_rep, batch_key, qc, eagerness, layer, use_raw, gene_symbols, ignore_genes
        As in :func:`crank.tl.diagnose`.
    neighbors_key, obsp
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
    asked = Settings.of_call(locals())
    check_adata(adata)
    path = None if path is None else _check_path(Path(path).expanduser())
    column = last_diagnosed_column(adata, groupby)
    asked = replace(asked, groupby=column)
    basis = find_basis(adata, None) if basis is None else basis
    layout = None if basis is None else read_basis(adata, basis)
    diagnoses = latest_first(adata, "diagnose")
    key = next((key for key in diagnoses if judged_column(adata, key) == column), None)
    stored = None if key is None else store.read(adata, key, "diagnose")
    diagnosis, dataset = _unverifiable_diagnosis(adata, stored, asked), None
    if diagnosis is None:
        diagnosis, dataset = _current_diagnosis(adata, key, asked)

    step("writing the page")
    page = render(adata, diagnosis, dataset, gene_symbols=gene_symbols, layout=layout, title=title)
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


def _current_diagnosis(
    adata: Any, key: str | None, asked: Settings
) -> tuple[StoredDiagnosis, Dataset]:
    """Read the evidence as it is now, and diagnose it unless the stored diagnosis has done so."""
    assert asked.groupby is not None
    check_modalities(adata, None)
    call = Judgement(adata, "diagnose", asked.groupby, keep_settings(adata, asked))
    dataset = call.read()

    stored = {} if key is None else store.read(adata, key, "diagnose")
    names = _same_clusters(adata, stored) if stored else None
    if names is not None and is_unchanged(stored, dataset):
        return name_diagnosis(stored, names), dataset
    if key is not None:
        info(f"`uns[{key!r}]` was made from other evidence, so the clusters are diagnosed afresh")
    tables = diagnose_clusters(dataset)
    log_evidence(dataset, one_population=tables["one_population"])
    own_names = pd.Series(dataset.clusters.names, dataset.clusters.names, dtype=object)
    return name_diagnosis(diagnosis_entry(call, dataset, tables), own_names), dataset


def _unverifiable_diagnosis(
    adata: Any, stored: dict[str, Any] | None, asked: Settings
) -> StoredDiagnosis | None:
    """Give a stored diagnosis that can be neither checked nor made again, for want of evidence."""
    if stored is None:
        return None
    lacks_graph = "obsp" not in stored["params"] or len(adata.obsp) == 0
    lacks_genes = stored["format_version"] < 3 and "markers" in stored and not has_genes(adata)
    if not (lacks_graph or lacks_genes):
        return None
    given = asked.as_stored()
    given.pop("gene_symbols", None)
    given.pop("qc_roles", None)
    if any(not np.array_equal(stored["params"].get(name), own) for name, own in given.items()):
        return None
    if (names := _same_clusters(adata, stored)) is None:
        return None
    notice(
        "the object lacks evidence that its diagnosis was made from, so that is shown as it was "
        "stored. If anything has changed since, run `crank.tl.diagnose` again."
    )
    return name_diagnosis(stored, names)


def _same_clusters(adata: Any, stored: dict[str, Any]) -> pd.Series | None:
    """Map a diagnosis's clusters to the current ones, if those are the very same cells."""
    now = fingerprints(hash_names(adata), read_column(adata, stored["params"]["groupby"]))
    return follow(stored["cells"], now, subset=False)
