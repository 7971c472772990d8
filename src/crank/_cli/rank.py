"""`crank rank`: from a file to a ranking."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import crank
from crank._cli.arguments import STORE_FLAGS, flags, is_store, rank_options
from crank._cli.output import print_table, write_csv
from crank._compute import MAX_Q
from crank._files import replacing
from crank._io.text.community_file import read_community_file
from crank._io.text.edge_list import read_edge_list
from crank._messages import notice, warn_unused

N_PLOTTED = 30
MAX_NAME_LENGTH = 40


def rank(args: Namespace) -> None:
    """Rank the clusters of a store, or the communities of an edge list."""
    options = rank_options(args) | flags(args, "known_good")
    table = _rank_store(args, options) if is_store(args.input) else _rank_edge_list(args, options)
    if args.output is None:
        print_table(table)
    else:
        write_csv(table, args.output)


def _rank_store(args: Namespace, options: dict[str, Any]) -> pd.DataFrame:
    from crank._cli.on_disk import open_store  # an edge list needs no anndata

    options |= flags(args, *STORE_FLAGS)
    columns = [args.groupby, *filter(None, [args.batch_key])]
    if args.use_rep is not None:
        columns = []  # all of `obs`, since the genes are sampled by the cells' names
    with open_store(args.input, stream=args.stream, columns=columns) as adata:
        # A key that the store cannot already be using.
        crank.tl.prioritize(adata, key_added=" ranking", **options)
        _plot(adata, args.plot, key=" ranking")
        return crank.get.ranking(adata, " ranking")


def _rank_edge_list(args: Namespace, options: dict[str, Any]) -> pd.DataFrame:
    matrix, nodes = read_edge_list(
        args.input,
        directed=args.directed,
        weighted=not args.unweighted,
        encoding=args.encoding,
        header=args.header,
        columns=args.columns and args.columns.split(","),
    )
    if args.communities is not None:
        unknown: Any = "keep" if args.keep_unknown else "drop" if args.drop_unknown else "refuse"
        options_of_file = {"encoding": args.encoding, "form": args.communities_format}
        communities, nodes = read_community_file(
            args.communities, nodes, matrix, unknown_members=unknown, **options_of_file
        )
        matrix.resize(len(nodes), len(nodes))
    else:
        unused = flags(args, "keep_unknown", "drop_unknown", "communities_format")
        warn_unused("without --communities", **unused)
        resolution = 1.0 if args.resolution is None else args.resolution
        communities = leiden(matrix.sign() if args.unweighted else matrix, resolution)

    result = crank.prioritize(matrix, communities, **options)
    table = result.table.rename_axis("community")
    members = result.nodes.set_axis(nodes[result.nodes.index].rename("node"))
    if args.known is not None:
        table = table.join(_enrichment(result, members, nodes, args.known))
    if args.communities is None:
        separator = "; " if any(" " in node for node in nodes) else " "
        table["members"] = nodes.to_series().groupby(communities).agg(separator.join)
    if args.nodes is not None:
        of_community = table.filter(["rank", "score", "enriched_in", "q_value"])
        write_csv(
            members.astype({"community": object}).join(of_community, on="community"), args.nodes
        )
    _plot(replace(result, table=_named_after_sets(table)), args.plot)
    return table


def _enrichment(result: Any, members: pd.DataFrame, nodes: pd.Index, known: Path) -> pd.DataFrame:
    """Return the columns of `crank.evaluate`, and say how many communities are enriched."""
    import networkx as nx

    lists = {label: list(rows.index) for label, rows in members.groupby("community", observed=True)}
    ranked = result.table[result.table["size"] > 0]
    found = crank.evaluate(ranked, lists, known, graph=nx.empty_graph(nodes))
    notice(
        f"{found.enriched_best:.0%} of the best 5% are enriched, and {found.enriched_all:.0%} of "
        "all"
    )
    return found.table.drop(columns="rank")


def _named_after_sets(table: pd.DataFrame) -> pd.DataFrame:
    """Add to each label the known set that it is enriched in."""
    if "enriched_in" not in table:
        return table
    named = zip(table.index, table["enriched_in"], table["q_value"] < MAX_Q, strict=True)
    labels = [
        f"{label}: {name[:MAX_NAME_LENGTH]}" if sure else label for label, name, sure in named
    ]
    return table.set_axis(list(map(str, labels)))


def _plot(ranked: Any, path: Path | None, **options: Any) -> None:
    if path is None:
        return
    ax = crank.pl.ranking(ranked, n_clusters=N_PLOTTED, show=False, **options)
    with replacing(path) as draft:
        ax.figure.savefig(draft, format=path.suffix.lower()[1:], dpi=200)  # type: ignore[union-attr]


def leiden(matrix: Any, resolution: float = 1.0) -> np.ndarray:
    """Cluster the undirected form of a weighted graph, with a fixed seed."""
    import igraph
    import leidenalg

    if not 0 < resolution < np.inf:
        raise ValueError(f"--resolution must be a positive number, not {resolution}.")
    upper = sparse.triu(matrix + matrix.T, k=1).tocoo()
    partition = leidenalg.find_partition(
        igraph.Graph(matrix.shape[0], np.c_[upper.row, upper.col].tolist()),
        leidenalg.RBConfigurationVertexPartition,
        weights=upper.data.tolist(),
        resolution_parameter=resolution,
        seed=0,
    )
    return np.array(partition.membership)
