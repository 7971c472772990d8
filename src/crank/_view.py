"""One checked view of a clustering, which the shortlist, the gates and the page all work from."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._core.options import Options
from crank._expression.gene_names import with_symbols
from crank._expression.markers import N_MARKERS, auroc_marker_table, marker_table
from crank._expression.reading import Expression, read_expression, require_expression
from crank._expression.sources import OnOpen, Source, has_genes
from crank._expression.sums import Subsample
from crank._io.matrices import Matrix
from crank._io.objects import AnnDataLike, check_adata, embeddings, hash_names, shuffle_cells
from crank._io.settings import GENE_SETTINGS, Settings
from crank._io.staleness import check_staleness, recorded_marks
from crank._messages import info, notice, silenced, step
from crank._names.marker_lists import NameSource, read_labels_as_markers, read_lists_as_markers
from crank._names.suggestions import artefact_cells, suggest_names
from crank._rank.stored import StoredRanking, read_members
from crank._refine.dataset import Dataset, read_dataset
from crank._refine.defaults import RULES, column_to_show, keep_settings
from crank._refine.nesting import Tree
from crank._refine.stored_diagnosis import (
    StoredDiagnosis,
    diagnose_afresh,
    diagnosis_of,
    digest_evidence,
    name_diagnosis,
)
from crank._refine.stored_tree import current_tree, tree_key

#: Whether the groups are diagnosed: never, if the object has a graph, or else not without an error.
Judging: TypeAlias = Literal["never", "if possible", "always"]


@dataclass(frozen=True)
class View:
    """Each part is read once, when it is first needed. None depends on what was read before."""

    adata: AnnDataLike
    column: str
    #: The groups, with the levels and the evidence of `refine` if those still hold.
    tree: Tree
    asked: Settings
    judging: Judging = "never"
    options: Options = Options()  # noqa: RUF009
    on_open: OnOpen | None = None
    #: Whether the settings that were not asked for are those of an earlier call.
    inherits: bool = True

    @cached_property
    def settings(self) -> Settings:
        """What was asked, and else what the call that made or last judged the groups had."""
        if not self.inherits:
            return self.asked
        key = tree_key(self.adata, self.column) or self.column
        only = (*GENE_SETTINGS, "batch_key") if self.judging == "never" else RULES.keys()
        return keep_settings(self.adata, replace(self.asked, groupby=key), only=only)

    @cached_property
    def shuffled(self) -> Array:
        """The cells, in the order in which they are sampled."""
        return self.dataset.shuffled if self.dataset else shuffle_cells(hash_names(self.adata))

    @cached_property
    def dataset(self) -> Dataset | None:
        """The evidence for a diagnosis of the middle level, if one can be made."""
        if self.judging == "never" or self._unverifiable_diagnosis is not None:
            return None
        if self.judging == "if possible" and len(self.adata.obsp) == 0:
            return None
        settings = replace(self.settings, groupby=self.tree.key)
        return read_dataset(self.adata, settings, self.options, on_open=self.on_open)

    @cached_property
    def expression(self) -> Expression | None:
        """The genes, unless the object has none or the user has turned them off."""
        if self.dataset is not None or self.settings.n_genes == 0:
            return self.dataset.expression if self.dataset else None
        # Where the sources disagree, the embedding decides, as it did for the diagnosis.
        stored = diagnosis_of(self.adata, str(self.settings.groupby))[1]
        key = None if stored is None else stored["params"].get("use_rep")
        obsm = embeddings(self.adata) if key else {}
        embedding = Matrix(obsm[str(key)]) if key in obsm else None
        return read_expression(self.adata, self.shuffled, self.settings, embedding, self.on_open)

    @cached_property
    def subsample(self) -> Subsample | None:
        """The genes of enough cells of each leaf."""
        if self.expression is None:
            return None
        step("reading the genes")
        return self.expression.subsample(self.tree.leaves.community, self.shuffled, is_shown=True)

    @cached_property
    def diagnosis(self) -> StoredDiagnosis | None:
        """The stored diagnosis if its groups and all its evidence are unchanged, or a new one."""
        if (dataset := self.dataset) is None:
            return None if self.judging == "never" else self._unverifiable_diagnosis
        key, stored = diagnosis_of(self.adata, column := self.tree.key)
        if stored is not None and "digests" in stored:
            now, records = digest_evidence(dataset, self.subsample), {column: stored["cells"]}
            # Evidence that was added or removed changes the settings, and so their digest.
            staleness = check_staleness(
                self.adata,
                records,
                stored["n_obs"],
                stored["digests"],
                now,
                marks=recorded_marks(self.adata, stored),
            )
            if staleness.holds:
                return name_diagnosis(stored, staleness.labels[column])
        if key == column and self.tree.params:
            notice(
                "the evidence, the settings or the names of the cells have changed since "
                "`crank.tl.refine`. The verdicts are new, but the levels are as they were stored."
            )
        elif key is not None:
            info(f"`uns[{key!r}]` was made from other evidence, so the groups are diagnosed afresh")
        return diagnose_afresh(self.adata, self.settings, dataset)

    def quietly_judged(self) -> "View":
        """Diagnose for a call that needs no graph, and so neither speaks of it nor fails by it."""
        judged = replace(self, judging="if possible")
        with suppress(KeyError, ValueError), silenced():
            if judged.diagnosis is not None and judged.expression is not None:
                return judged
        return self

    def read_markers(self, markers: Any) -> NameSource:
        """Read a column of labels, or else lists of these genes."""
        if (labels := read_labels_as_markers(self.adata, markers)) is not None:
            return labels
        return read_lists_as_markers(markers, require_expression(self.expression))

    def suggest(self, markers: NameSource, tree: Tree | None = None) -> pd.DataFrame:
        """Suggest a name for each row of the tree, or of another one on the same cells."""
        tree, is_artefact = tree or self.tree, np.full(self.adata.obs.shape[0], False)
        if self.diagnosis is not None:
            is_artefact = artefact_cells(self.diagnosis.table, self.tree.levels["middle"])
        subsample = self.subsample if markers.labels is None else None
        tables = suggest_names(markers, list(map(tree.groups, tree.cuts)), subsample, is_artefact)
        table = pd.concat(tables).set_axis(np.concatenate(tree.cuts))
        # A group can stand in several cuts, and the finest counts.
        return table[~table.index.duplicated(keep="last")].sort_index()

    @cached_property
    def _unverifiable_diagnosis(self) -> StoredDiagnosis | None:
        """A stored diagnosis that can be neither checked nor made again, for want of evidence."""
        adata, column = self.adata, self.tree.key
        if (stored := diagnosis_of(adata, column)[1]) is None:
            return None
        lacks_graph = "obsp" not in stored["params"] or len(adata.obsp) == 0
        lacks_genes = "digests" not in stored and "markers" in stored and not has_genes(adata)
        if not (lacks_graph or lacks_genes):
            return None
        staleness = check_staleness(
            adata, {column: stored["cells"]}, stored["n_obs"], marks=recorded_marks(adata, stored)
        )
        given = self.asked.as_stored()
        is_overruled = any(
            not np.array_equal(stored["params"].get(name), given[name])
            for name in given.keys() - {"gene_symbols", "qc_roles"}
        )
        if staleness.regrouped or (
            self.judging == "always" and (is_overruled or staleness.is_subset)
        ):
            return None
        notice(
            "the object lacks evidence that its diagnosis was made from, so that is shown as it "
            "was stored. If anything has changed since, run `crank.tl.diagnose` again."
        )
        return name_diagnosis(stored, staleness.labels[column])


def open_view(
    adata: AnnDataLike,
    asked: Settings,
    judging: Judging = "never",
    *,
    labels: Iterable[Any] = (),
    n_jobs: int | None = None,
) -> View:
    """Find the column that a call means: the likeliest that has all these `labels`."""
    check_adata(adata)
    # A group that `refine` left whole is opened among its levels, as the shortlist has it.
    column = column_to_show(adata, asked.groupby, labels, adata.obs.columns)
    return View(adata, column, current_tree(adata, column), asked, judging, Options(n_jobs=n_jobs))


def find_ranking_markers(
    adata: AnnDataLike, stored: StoredRanking, expression: Expression, shuffled: Array
) -> pd.DataFrame:
    """Return the marker genes of the clusters of a ranking that has none stored."""
    named = read_members(adata, stored)
    if "obsm" in stored.params:  # communities that overlap have no rivals to be specific against
        return auroc_marker_table(adata, Source.of(expression.params), named, Options().n_threads)
    labels, n_clusters = named.communities.community, len(named.names)
    subsample = expression.subsample(labels, shuffled)
    genes = subsample.sum_by(labels[subsample.cells], n_clusters, n_jobs=Options().n_threads)
    return marker_table(expression, subsample, genes, named, np.arange(n_clusters), N_MARKERS)


def ranking_markers(
    adata: AnnDataLike, stored: StoredRanking, gene_symbols: str | None
) -> pd.DataFrame | None:
    """Return the stored markers of a ranking, or else find them now. Without genes, return None."""
    if stored.markers is not None:
        return with_symbols(adata, stored.markers, stored.params, gene_symbols)
    if not has_genes(adata):
        return None
    asked = Settings(
        groupby=stored.column,
        layer=stored.params.get("layer"),
        use_raw=stored.params.get("use_raw"),
        gene_symbols=gene_symbols,
    )
    view = open_view(adata, asked)
    if view.expression is None:
        return None
    found = find_ranking_markers(adata, stored, view.expression, view.shuffled)
    symbols = view.expression.symbols[found["position"]]
    return with_symbols(adata, found.assign(symbol=symbols), view.expression.params, None)
