"""The rows of the page's table: a tree's levels, or one clustering under its proposed unions."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from crank._core.communities import cross_counts
from crank._expression.gene_names import GENE_LISTS
from crank._expression.markers import difference_table
from crank._expression.sums import MIN_CELLS, Subsample
from crank._io.labels import as_clusters, text_column
from crank._io.objects import AnnDataLike, read_column
from crank._palette import BATCH_COLORS
from crank._refine.dataset import Dataset
from crank._refine.nesting import Tree, depth_first, take_rows
from crank._refine.stored_diagnosis import StoredDiagnosis, batch_counts, batch_shares
from crank._refine.verdicts import ARTEFACTS
from crank._report.content import (
    GeneIndex,
    Record,
    describe_clusters,
    describe_origins,
    describe_proposals,
    without_nan,
)

NOUNS = {"coarse": "lineage", "fine": "subtype", "union": "union"}


@dataclass(eq=False)
class Row:
    """One row of a tree, with all that the page says of it."""

    id: int
    #: One of the levels of a tree, or "union" or "cluster".
    level: str
    #: As it stands in a file of decisions.
    label: str
    size: int
    leaves: range
    parent: "Row | None"
    children: list["Row"] = field(default_factory=list)

    rank: int | None = None
    verdict: str | None = None
    remark: str | None = None
    #: Its rows of the diagnosis and of the stored tree, if it has them.
    diagnosis: Record | None = None
    tree: Record | None = None
    #: Its markers, and the genes of both sides against its siblings.
    genes: list[Record] = field(default_factory=list)
    siblings: list[Record] = field(default_factory=list)
    #: The parts that it was made from, and their merges.
    origins: list[Record] = field(default_factory=list)
    joins: list[Record] = field(default_factory=list)
    #: For a piece of one of the user's clusters, the size of that cluster.
    of_cluster: int | None = None
    #: The samples that it is seen in, and its share from each batch.
    samples: str | None = None
    mix: list[float] = field(default_factory=list)
    #: Why it does not replicate across the samples, if the shortlist found that.
    doubt: str = ""
    #: What the conditions did to it, and the sentence for a row that is one state of a type.
    findings: list[Record] = field(default_factory=list)
    state_of: str | None = None
    suggestion: Record | None = None
    offers: list[str] = field(default_factory=list)
    #: What was decided on it, and what its cells are called from earlier clusterings.
    decision: Record | None = None
    earlier: str = ""
    called_before: dict[str, float] = field(default_factory=dict)

    @property
    def shown(self) -> str:
        """Its label below its parent."""
        if self.level == "cluster" and self.parent is not None and self.parent.level == "fine":
            return self.label.removesuffix(f" in {self.parent.label}")
        return self.label

    @property
    def gained(self) -> list[Record]:
        """The genes that are higher in it than in its siblings."""
        return [gene for gene in self.siblings if gene["higher_in"] == "first"]

    @property
    def noun(self) -> str:
        """What the page calls it."""
        return NOUNS.get(self.level, "cluster")

    @property
    def is_redundant(self) -> bool:
        """Whether it lies below the middle level, and has the same cells as its parent."""
        is_only_child = self.parent is not None and len(self.parent.children) == 1
        return is_only_child and self.level in ("fine", "cluster")

    @property
    def title(self) -> str:
        """The one label that the page has for its cells."""
        if self.parent is None or self.parent.level == "union":
            return self.label
        if self.is_redundant:
            return self.parent.title
        return f"{self.shown} in {self.parent.title}" if self.level == "cluster" else self.label

    @property
    def can_unfold(self) -> bool:
        """Whether there is any row to show below it."""
        return any(not child.is_redundant or child.can_unfold for child in self.children)

    @property
    def depth(self) -> int:
        """How many rows that are shown stand above it."""
        return 0 if self.parent is None else self.parent.depth + (not self.parent.is_redundant)


@dataclass(frozen=True)
class Outline:
    """A tree as the page lays it out."""

    tree: Tree

    @cached_property
    def rows(self) -> list[Row]:
        """All rows, each after its parent, so that the leaves of any row follow each other."""
        rows: list[Row] = []
        for number, group in enumerate(self.tree.table.itertuples()):
            leaves = self.tree.leaves_of(number)
            parent = rows[group.parent] if group.parent >= 0 else None
            span = range(leaves.min(), leaves.max() + 1)
            rows.append(Row(number, group.level, group.label, int(group.size), span, parent))
            if parent is not None:
                parent.children.append(rows[-1])
        return rows

    @property
    def base(self) -> str:
        """The level that was diagnosed."""
        return "middle" if "middle" in self.tree.levels else "cluster"

    @cached_property
    def cuts(self) -> list[list[Row]]:
        """Lists of rows that each hold all the cells, from the broadest to the leaves."""
        return [[self.rows[row] for row in cut] for cut in self.tree.cuts]

    @cached_property
    def diagnosed(self) -> dict[str, Row]:
        """The rows of that level, by their labels."""
        return {row.label: row for row in self.rows if row.level == self.base}


def under_unions(flat: Tree, diagnosis: pd.DataFrame) -> Tree:
    """Put the clusters that `merge` would unite under their union, where the best one stands."""
    clusters = flat.levels["middle"]
    # An artefact stands alone, whatever was stored.
    union = diagnosis["merged"].astype(object).mask(diagnosis["verdict"].isin(ARTEFACTS))
    union = union.where(union.duplicated(keep=False))
    unions = as_clusters(
        text_column(union[clusters.names]).take(clusters.communities.community, allow_fill=True)
    )
    rank = pd.Series(range(len(union)), union.index)
    of_unions = {
        "level": "union",
        "label": unions.names,
        "size": unions.communities.sizes,
        "parent": -1,
    }
    of_clusters = flat.table.assign(
        level="cluster", parent=unions.names.get_indexer(union[clusters.names])
    )
    table = pd.concat([pd.DataFrame(of_unions), of_clusters], ignore_index=True)
    ranks = [*rank.groupby(union).min()[unions.names], *rank[clusters.names]]
    table = take_rows(
        table, depth_first(table["parent"], pd.Series(ranks).sort_values(kind="stable").index)
    )
    return Tree.of(flat.key, {"union": unions, "cluster": clusters}, table)


def fill_rows(
    adata: AnnDataLike, outline: Outline, diagnosis: StoredDiagnosis, genes: GeneIndex
) -> None:
    """Give the diagnosed rows their verdicts and their history, and unions their merges."""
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
    """Return the cells of each leaf in each batch."""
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
    # A type keeps its markers, which the tables and the shortlist have too.
    row.genes = row.genes or row.gained
