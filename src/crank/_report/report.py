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

from crank._files import write_whole
from crank._input.options import Options
from crank._messages import info, narrated, notice, step
from crank._names.marker_lists import read_name_source
from crank._read.basis import find_basis, read_basis
from crank._read.clusters import check_adata, read_column
from crank._read.dataset import Dataset
from crank._read.lazy import AnnDataLike
from crank._read.reader import read_dataset
from crank._read.settings import Settings
from crank._read.sources import has_genes
from crank._report.outline import flat_outline, tree_outline
from crank._report.page import Subject, render
from crank._report.shortlist import answer_question
from crank._store.continuation import keep_settings
from crank._store.default_column import column_to_show
from crank._store.diagnosis import StoredDiagnosis, diagnose_afresh, diagnosis_of, name_diagnosis
from crank._store.digests import is_unchanged
from crank._store.fingerprint import follow_column
from crank._store.tree import StoredTree, fitting_tree, read_levels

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
    markers: Mapping[str, Iterable[str]] | pd.DataFrame | str | os.PathLike[str] | None = None,
    condition_key: str | None = None,
    reference: Any = None,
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
    name the clusters, and save those decisions for :func:`crank.tl.annotate`. After
    :func:`crank.tl.refine` it shows the three levels, with your own clusters below them.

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
        The column of `obs` with the clusters. The default is the refined one, or else that of the
        stored diagnosis, or else `'leiden'` or `'louvain'`.
    markers
        Your marker lists, or a column of labels, as in :func:`crank.get.suggestions`. The page
        suggests names from them, and applies none unasked.
    condition_key, reference
        The question of the shortlist at the top, as in :func:`crank.tl.shortlist`. The default is
        the stored shortlist, or else no question.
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
    >>> "The shortlist" in crank.report(adata, groupby="louvain").html
    True
    """
    asked = Settings(
        use_rep=use_rep,
        batch_key=batch_key,
        qc=qc,
        eagerness=eagerness,
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
        ignore_genes=ignore_genes,
        neighbors_key=neighbors_key,
        obsp=obsp,
    )
    check_adata(adata)
    path = None if path is None else _check_path(Path(path).expanduser())
    column = column_to_show(adata, groupby)
    tree = fitting_tree(adata, column)
    asked = replace(asked, groupby=column if tree is None else tree.key)
    basis = find_basis(adata, None) if basis is None else basis
    layout = None if basis is None else read_basis(adata, basis)
    subject = _subject(adata, asked, tree, markers, condition_key, reference)

    step("writing the page")
    page = render(subject, gene_symbols=gene_symbols, layout=layout, title=title)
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


def _subject(
    adata: AnnDataLike,
    asked: Settings,
    tree: StoredTree | None,
    given_markers: Any,
    condition_key: str | None,
    reference: Any,
) -> Subject:
    """Read the evidence as it is now, and diagnose it unless a stored diagnosis has done so."""
    assert asked.groupby is not None
    key, stored = diagnosis_of(adata, asked.groupby)
    diagnosis, dataset = _unverifiable_diagnosis(adata, stored, asked), None
    if diagnosis is None:
        settings = keep_settings(adata, asked)
        dataset = read_dataset(adata, settings, Options())
    markers = None
    if given_markers is not None:
        expression, params = (None, {}) if dataset is None else (dataset.expression, dataset.params)
        markers = read_name_source(adata, given_markers, expression, params)

    outline = None if tree is None else tree_outline(tree, read_levels(adata, tree.key))
    if outline is not None and dataset is not None and dataset.expression is not None:
        # One subsample then serves the check of the stored diagnosis, and the smallest rows.
        step("reading the genes")
        dataset.expression.subsample(outline.leaf.community, dataset.shuffled)
    if diagnosis is None:
        assert dataset is not None
        diagnosis = _current_diagnosis(adata, settings, dataset, key, stored, tree)
    outline = outline or flat_outline(diagnosis.table, read_column(adata, asked.groupby))
    question = answer_question(adata, diagnosis, tree, dataset, condition_key, reference)
    return Subject(adata, diagnosis, dataset, outline, tree, markers, question)


def _current_diagnosis(
    adata: AnnDataLike,
    settings: Settings,
    dataset: Dataset,
    key: str | None,
    stored: dict[str, Any] | None,
    tree: StoredTree | None,
) -> StoredDiagnosis:
    names = None if stored is None else _same_clusters(adata, stored)
    if stored is not None and names is not None and is_unchanged(stored.get("digests"), dataset):
        return name_diagnosis(stored, names)
    if tree is not None and key == tree.key:
        notice(
            "the evidence or the settings have changed since `crank.tl.refine`. The verdicts are "
            "new, but the levels are as they were stored."
        )
    elif key is not None:
        info(f"`uns[{key!r}]` was made from other evidence, so the clusters are diagnosed afresh")
    return diagnose_afresh(adata, settings, dataset)


def _unverifiable_diagnosis(
    adata: AnnDataLike, stored: dict[str, Any] | None, asked: Settings
) -> StoredDiagnosis | None:
    """Give a stored diagnosis that can be neither checked nor made again, for want of evidence."""
    if stored is None:
        return None
    lacks_graph = "obsp" not in stored["params"] or len(adata.obsp) == 0
    lacks_genes = "digests" not in stored and "markers" in stored and not has_genes(adata)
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


def _same_clusters(adata: AnnDataLike, stored: dict[str, Any]) -> pd.Series | None:
    """Map a diagnosis's clusters to the current ones, if those are the very same cells."""
    return follow_column(adata, stored["params"]["groupby"], stored["cells"], n_obs=0)
