"""Find or make a diagnosis, and write it up."""

from __future__ import annotations

import html
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._files import write_whole
from crank._io.embedding import find_basis, read_basis
from crank._io.settings import Settings, given_only
from crank._messages import info, narrated, step
from crank._report.page import render
from crank._report.shortlist import answer_for_page
from crank._view import open_view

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
    sample_key: str | None = None,
    covariates: Iterable[str] | None = None,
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
    """Write one page that says what to follow up, what to merge and what to distrust.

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
    condition_key, reference, sample_key, covariates
        The question of the shortlist at the top, as in :func:`crank.tl.shortlist`. What you do not
        give is taken from the stored shortlist, which is made again if the object has changed.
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
        groupby=groupby,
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
    path = None if path is None else _check_path(Path(path).expanduser())
    view = open_view(adata, asked, "always")
    basis = find_basis(adata, None) if basis is None else basis
    layout = None if basis is None else read_basis(adata, basis)
    question = {"condition_key": condition_key, "reference": reference, "sample_key": sample_key}
    given = given_only(**question, covariates=covariates, markers=markers)
    answer, view = answer_for_page(view, given)
    lists = None if markers is None else view.read_markers(markers)

    step("writing the page")
    page = render(view, answer, lists, layout=layout, title=title)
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
