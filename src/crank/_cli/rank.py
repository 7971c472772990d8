"""`crank rank`: from a file to a ranking."""

from argparse import Namespace
from typing import Any

import pandas as pd

from crank._anndata.clusters import check_adata, find_column, read_column, warn_about_unlabelled
from crank._anndata.neighbors import find_neighbors, warn_about_neighbors
from crank._anndata.on_disk import is_store, open_store
from crank._cli.leiden import leiden
from crank._cli.output import check_output, print_table, write_csv
from crank._input.communities import read_communities
from crank._input.community_file import read_community_file
from crank._input.edge_list import read_edge_list
from crank._input.graphs import read_graph
from crank._input.knowledge import read_known_good
from crank._input.labels import NamedCommunities
from crank._input.options import Options, read_metrics
from crank._result.ranking import check_metrics, rank_survey
from crank._result.survey import survey, warn_about_graph, warn_about_ranking

STORE_FLAGS = ("groupby", "obsp", "neighbors_key", "stream")
EDGE_LIST_FLAGS = ("communities", "resolution", "keep_unknown", "encoding", "header")


def rank(args: Namespace) -> None:
    """Rank the clusters of a store, or the communities of an edge list."""
    options = Options(
        metrics=read_metrics(args.metrics and ",".join(args.metrics).split(",")),
        use_weights=not args.unweighted,
        directed=args.directed,
        alpha=args.alpha,
        prior=args.prior,
        n_jobs=args.n_jobs,
    )
    check_metrics(options, {})
    inputs = [path for path in (args.input, args.communities) if path is not None]
    for path in inputs:
        path.stat()  # says so if it is missing
    if args.output is not None:
        check_output(args.output, inputs)
    stored = is_store(args.input)
    for flag in EDGE_LIST_FLAGS if stored else STORE_FLAGS:
        if getattr(args, flag) is not None:
            kind = "an AnnData store" if stored else "an edge list"
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to {kind}. Leave it out.")

    table = _rank_store(args, options) if stored else _rank_edge_list(args, options)
    if args.output is None:
        print_table(table)
    else:
        write_csv(table, args.output)


def _rank_store(args: Namespace, options: Options) -> pd.DataFrame:
    with open_store(args.input, groupby=args.groupby, stream=args.stream) as adata:
        check_adata(adata)
        named = read_column(adata, find_column(adata, args.groupby))
        neighbors = find_neighbors(
            adata, options, neighbors_key=args.neighbors_key, obsp=args.obsp, adjacency=None
        )
        gold = read_known_good(args.known_good, named.names)
        found = survey(neighbors.graph, named, options)
        warn_about_neighbors(neighbors, found.network, options)
    warn_about_ranking(found)
    warn_about_unlabelled(named.communities.n_nodes - named.communities.sizes.sum())
    return rank_survey(found, options, {}, gold).table


def _rank_edge_list(args: Namespace, options: Options) -> pd.DataFrame:
    if args.communities is not None and args.resolution is not None:
        raise ValueError("--resolution is for Leiden, which --communities replaces. Drop one.")
    matrix, nodes = read_edge_list(
        args.input, directed=args.directed, encoding=args.encoding, header=args.header
    )
    communities: Any
    if args.communities is None:
        resolution = 1.0 if args.resolution is None else args.resolution
        communities = leiden(matrix.sign() if args.unweighted else matrix, resolution)
    else:
        communities, nodes = read_community_file(
            args.communities, nodes, encoding=args.encoding, keep_unknown=bool(args.keep_unknown)
        )
        matrix.resize(len(nodes), len(nodes))
    members, names = read_communities(communities, nodes)
    named = NamedCommunities(members, names.rename("community"))
    gold = read_known_good(args.known_good, names)
    found = survey(read_graph(matrix, options), named, options)
    warn_about_graph(found.network, named_distances=False, unit="nodes")
    warn_about_ranking(found)
    table = rank_survey(found, options, {}, gold).table
    if args.communities is None:
        separator = "; " if any(" " in node for node in nodes) else " "
        listed = [separator.join(nodes[group]) for group in members.groups()]
        table = table.assign(members=pd.Series(listed, index=names))
    return table
