"""The steps that diagnosing and merging share: read the object, and measure its clusters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from crank._anndata.clusters import read_column, warn_about_unlabelled
from crank._anndata.evidence import default_embedding, read_context, read_quality
from crank._anndata.expression import choose_source, has_expression, open_expression
from crank._anndata.fingerprint import fingerprints, hash_names
from crank._anndata.neighbors import Neighbors, find_neighbors, warn_about_neighbors
from crank._anndata.provenance import warn_about_other_graph
from crank._anndata.store import given_only
from crank._input.labels import NamedCommunities, warn_about_unassigned
from crank._input.options import Options, check_whole
from crank._messages import argument, warn, warn_unused
from crank._pipeline.diagnosis import diagnose_survey
from crank._pipeline.genes import Expression
from crank._pipeline.measurement import MeasuredGraph, measure_graph
from crank._pipeline.populations import Context, check_cluster_count


@dataclass(frozen=True)
class Examination:
    """An object's clusters and all the evidence on them, checked but not yet worked through."""

    adata: Any
    options: Options
    named: NamedCommunities
    neighbors: Neighbors
    context: Context
    expression: Expression | None
    params: dict[str, Any]

    @classmethod
    def read(
        cls,
        adata: Any,
        column: str,
        options: Options,
        *,
        graph: dict[str, Any],
        use_rep: str | None,
        batch_key: str | None,
        n_genes: int,
        genes: dict[str, Any],
    ) -> Self:
        """Find everything. `graph` and `genes` are the arguments that say where those are."""
        check_whole("n_genes", n_genes, least=0)
        if batch_key is not None and batch_key == column:
            raise ValueError(
                f"{argument('batch_key')} names the clusters themselves. Pass the samples."
            )
        named = read_column(adata, column)
        check_cluster_count(named)
        neighbors = find_neighbors(adata, options, **graph)
        if use_rep is None and (use_rep := default_embedding(adata, neighbors)) is None:
            warn(
                "No embedding was found, so the clusters are judged on the graph alone, which is "
                f"less reliable. Run `sc.pp.pca`, or pass {argument('use_rep')}."
            )
        context = read_context(adata, neighbors, use_rep, batch_key, options.n_threads)
        params = given_only(
            groupby=column, obsp=neighbors.key, use_rep=use_rep, batch_key=batch_key
        )
        params |= {"use_weights": bool(options.use_weights), "directed": bool(options.directed)}
        params |= given_only(n_genes=int(n_genes), neighbors_key=graph["neighbors_key"])

        source, expression = choose_source(adata, genes["layer"], genes["use_raw"]), None
        if n_genes and has_expression(adata, source):
            expression = open_expression(adata, source, genes["gene_symbols"], options.n_threads)
            params |= source | given_only(gene_symbols=genes["gene_symbols"])
        else:
            warn_unused(
                "without genes", **{name: value is not None for name, value in genes.items()}
            )
        return cls(adata, options, named, neighbors, context, expression, params)

    def survey(self) -> MeasuredGraph:
        """Measure the clusters on the graph, and warn about whatever is odd."""
        found, clusters = (
            measure_graph(self.neighbors.graph, self.named, self.options),
            self.named.communities,
        )
        warn_about_neighbors(self.neighbors, found.network, self.options)
        warn_about_other_graph(self.adata, self.params["groupby"], self.neighbors, found)
        warn_about_unassigned(self.named.names)
        warn_about_unlabelled(clusters.n_nodes - clusters.sizes.sum())
        return found

    def diagnose(self, qc: Iterable[str] | None) -> dict[str, Any]:
        """Give a diagnosis as it is stored."""
        measures = read_quality(self.adata, qc)
        settings = {"batch_key": self.params.get("batch_key"), "n_genes": self.params["n_genes"]}
        entry = diagnose_survey(self.survey(), self.context, measures, self.expression, **settings)
        entry["params"] |= self.params | given_only(qc=list(measures) or None)
        return entry | self.identity()

    def identity(self) -> dict[str, Any]:
        """Give the parts of a stored result by which it recognises its clusters later."""
        cells = fingerprints(hash_names(self.adata), self.named)
        return {"cells": cells, "n_obs": self.adata.obs.shape[0]}
