"""Fill each row of the outline with what the page says of it."""

import pandas as pd

from crank._advice.gene_tables import difference_table
from crank._gene_lists import GENE_LISTS
from crank._palette import BATCH_COLORS
from crank._populations.cells import MIN_CELLS, cross_counts
from crank._populations.genes import Subsample
from crank._read.clusters import read_column
from crank._read.dataset import Dataset
from crank._read.lazy import AnnDataLike
from crank._report.content import (
    GeneIndex,
    Record,
    describe_clusters,
    describe_origins,
    describe_proposals,
    without_nan,
)
from crank._report.outline import Outline, Row
from crank._store.diagnosis import StoredDiagnosis, batch_counts, batch_shares


def fill_rows(
    adata: AnnDataLike, outline: Outline, diagnosis: StoredDiagnosis, genes: GeneIndex
) -> None:
    """Give the diagnosed rows their verdicts and their history, and unions their joins."""
    clusters = describe_clusters(diagnosis, genes)
    origins, made_by = describe_origins(adata, diagnosis.params["groupby"], genes)
    proposals = describe_proposals(diagnosis, genes) if outline.base == "cluster" else {}
    for row in outline.rows:
        if row.level == outline.base:
            row.diagnosis = cluster = clusters[row.label]
            row.rank, row.verdict = cluster["rank"], cluster["verdict"]
            row.genes = cluster["markers"]
            row.origins, row.joins = origins[row.label], made_by[row.label]
        elif row.level == "union":
            # The largest cluster's markers are chosen against other populations, so they will do.
            largest = max(row.children, key=lambda child: child.size)
            row.joins, row.genes = proposals[row.label], clusters[largest.label]["markers"]
            row.rank = clusters[row.children[0].label]["rank"]


def add_tree(outline: Outline, genes: GeneIndex) -> None:
    """Give the rows of the three levels their evidence against their siblings."""
    tree, meanings = outline.tree, {kind.title: kind.meaning for kind in GENE_LISTS.values()}
    differences = genes.records(tree.genes, tree.params)
    for row, stored in zip(outline.rows, without_nan(tree.table).to_dict("records"), strict=True):
        if row.level == "cluster":
            row.of_cluster = sum(
                piece.size for piece in outline.cuts[-1] if piece.shown == row.shown
            )
            continue
        row.tree = stored
        _set_siblings(row, differences[stored["stored"]])
        if driver := stored["driven_by"]:
            row.remark = f"The difference lies mostly in {driver}: {meanings.get(driver)}."
        if row.level == "coarse":
            row.rank = min(child.rank or 0 for child in row.children)
        elif row.level == "fine" and not row.is_redundant:
            row.verdict = stored["verdict"]
        if stored["carries"] is not None:
            row.remark = (
                f"It also has the genes of cluster {stored['carries']}, which is of another "
                "lineage, so its cells may be doublets."
            )


def compare_leaves(
    outline: Outline, dataset: Dataset, subsample: Subsample, genes: GeneIndex
) -> None:
    """Find the genes between the user's clusters that one fine group holds."""
    compared = [row for row in outline.cuts[-1] if row.level == "cluster" and not row.is_redundant]
    if not compared:
        return
    groups = outline.tree.groups([row.id for row in compared]).communities
    labels = groups.community[subsample.cells]
    sums = subsample.sum_by(labels, len(compared), n_jobs=dataset.options.n_threads)
    place_of = {row: place for place, row in enumerate(compared)}
    differences = {}
    for row, place in place_of.items():
        assert row.parent is not None
        if MIN_CELLS <= row.size <= row.parent.size - MIN_CELLS:
            rest = [place_of[other] for other in row.parent.children if other is not row]
            differences[row.id] = dataset.compare(sums, [place], rest).only_sure()
    table = difference_table(dataset.expression, list(differences.values()), pd.Index(differences))
    records = genes.records(table, dataset.params)
    for row in compared:
        _set_siblings(row, records[row.id])


def add_samples(adata: AnnDataLike, outline: Outline, diagnosis: StoredDiagnosis) -> list[Record]:
    """Give each row its mix of batches. List the batches that have a colour of their own."""
    counts = _count_batches(adata, outline, diagnosis)
    if counts is None:
        return []
    of_leaves = counts.to_numpy()
    shares, overall = batch_shares(counts, len(BATCH_COLORS) - 1)
    pooled = shares.fillna(0).to_numpy() * of_leaves.sum(axis=1, keepdims=True)
    for row in outline.rows:
        mix = pooled[row.leaves].sum(axis=0)
        row.mix = (mix / max(mix.sum(), 1)).round(6).tolist()
    colored = zip(overall.items(), BATCH_COLORS, strict=False)
    return [{"name": name, "share": share, "color": color} for (name, share), color in colored]


def _count_batches(
    adata: AnnDataLike, outline: Outline, diagnosis: StoredDiagnosis
) -> pd.DataFrame | None:
    """Give the cells of each leaf in each batch."""
    key = diagnosis.params.get("batch_key")
    if outline.base == "cluster" and diagnosis.batches is not None:
        leaves = [row.label for row in outline.cuts[-1]]
        return batch_counts(diagnosis.batches).reindex(leaves, fill_value=0)
    if key is None or key not in adata.obs.columns:
        return None
    batches = read_column(adata, key)
    return pd.DataFrame(
        cross_counts(outline.tree.leaves, batches.communities).toarray(), columns=batches.names
    )


def _set_siblings(row: Row, differences: list[Record]) -> None:
    row.siblings = differences
    row.genes = [gene for gene in differences if gene["higher_in"] == "first"]
