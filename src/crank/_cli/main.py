"""Parse the command line, run a command, and turn problems into short messages."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import crank
from crank._cli.arguments import check_arguments
from crank._messages import ON_COMMAND_LINE

INTERRUPTED = 130
#: The problems that are the input's, and get a message without a traceback.
REFUSALS = (ValueError, KeyError, TypeError, OSError, ImportError, NotImplementedError)
EITHER = argparse.BooleanOptionalAction


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(argv)
    token = ON_COMMAND_LINE.set(True)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            check_arguments(args)
            # Each command imports what it needs, so that --help waits for nothing.
            name = args.command if args.command in ("demo", "rank") else "stores"
            module = import_module(f"crank._cli.{name}")
            getattr(module, args.command)(args)
        except BrokenPipeError:
            sys.stdout = None  # the reader has seen enough, so there is nothing left to flush
        except REFUSALS as error:
            print(f"crank: error: {_message(error)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("crank: interrupted", file=sys.stderr)
            return INTERRUPTED
        finally:
            ON_COMMAND_LINE.reset(token)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"crank: warning: {message}", file=sys.stderr)


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error.args[0] if isinstance(error, KeyError) and error.args else error)


def _parser() -> argparse.ArgumentParser:
    # Without abbreviations, a new flag can never break a script.
    parser = argparse.ArgumentParser(
        prog="crank",
        description="Rank, diagnose, refine and name clusters and communities.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=crank.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, allow_abbrev=False)

    def store_command(name: str, purpose: str, output: str = "") -> Callable[..., Any]:
        add = command(name, purpose).add_argument
        add("input", type=Path, help="an .h5ad file or a .zarr store")
        meaning = output or "write CSV to this file, instead of printing"
        add("-o", "--output", type=Path, required=bool(output), help=meaning)
        return add

    demo = command("demo", "rank and refine the clusters of 700 blood cells, and write their page")
    demo.add_argument("-o", "--output", type=Path, help="the HTML file (in a temporary folder)")
    _add_rank(command("rank", "rank the clusters of a file"))

    add = store_command("report", "write one page on the clusters of a store", "the HTML file")
    _add_evidence_flags(add)
    _add_question_flags(add)
    add("--basis", help="the coordinates in obsm to draw (umap, else tsne, spatial or pca)")
    add("--title", help="the page's heading")

    output = "a CSV of labels, or a copy of the store"
    add = store_command("refine", "split and merge the clusters of a store", output)
    _add_evidence_flags(add)
    add("--random-state", type=int, default=0, help="the seed that proposes the splits (0)")

    add = store_command("shortlist", "list the few groups of a store to follow up")
    _add_gene_table_flags(add)
    _add_question_flags(add)
    add("-n", type=int, default=5, help="how many groups to list (5)")
    add("--all-groups", action="store_true", help="also give the others, each with the reason")
    add("--changes", type=Path, metavar="CSV", help="also write every finding of every group")
    add("--responses", type=Path, metavar="CSV", help="also write every gene of every group")
    add("--pseudobulk", type=Path, metavar="H5AD", help="also write the sums by group and sample")

    add = store_command("gates", "find the genes that pick out each group of a store")
    _add_gene_table_flags(add)
    add("--groups", nargs="+", metavar="LABEL", help="the groups, of any level (all of the column)")
    add("--max-genes", type=int, default=3, help="the most genes in a gate (3)")

    output = "a copy of the store with the names, or a CSV file for a name per cell"
    add = store_command("annotate", "name a store's cells from the report's decisions", output)
    add("decisions", type=Path, nargs="+", help="the CSV files that the report saved")
    add("--groupby", help="the column of obs with the clusters (the one that the file fits)")
    add("--encoding", help="the code page of a file that is not Unicode (cp1252, with a warning)")
    return parser


def _add_source_flags(add: Callable[..., Any], usual_column: str) -> None:
    add("--groupby", help=f"the column of obs with the clusters ({usual_column})")
    add("--batch-key", help="the column of obs with the samples or donors")
    add("--layer", help="the layer with the expression (the best of raw, X and the layers)")
    add("--use-raw", action=EITHER, help="read the expression from raw, or from X")


def _add_store_flags(add: Callable[..., Any]) -> None:
    _add_source_flags(add, "leiden, else louvain")
    add("--use-rep", help="the embedding in obsm to judge them by, such as X_pca")
    add("--obsp", help="the key of the graph in obsp")
    add("--neighbors-key", help="the key in uns that names the graph")
    add("--stream", action=EITHER, help="read the graph block by block (if it is large)")


def _add_evidence_flags(add: Callable[..., Any]) -> None:
    _add_store_flags(add)
    add("--qc", nargs="*", metavar="COLUMN[=ROLE]", help="the measures of quality (the usual ones)")
    add("--eagerness", type=float, help="how readily to merge, from 0 to 1 (0.5)")
    add("--gene-symbols", help="the column of var with the names to show for genes")
    add("--ignore-genes", nargs="+", metavar="GENE", help="genes that should decide nothing")


def _add_question_flags(add: Callable[..., Any]) -> None:
    add("--markers", metavar="FILE", help="a file of marker lists, or a column of obs with labels")
    add("--condition-key", help="the column of obs with the conditions to compare")
    add("--reference", help="the condition that the others are set against (the first)")
    add("--sample-key", help="the column of obs with the biological replicates (the batches)")
    add("--covariates", nargs="+", metavar="COLUMN", help="columns of obs to adjust for")


def _add_gene_table_flags(add: Callable[..., Any]) -> None:
    _add_source_flags(add, "the refined one, else leiden")
    add("--gene-symbols", help="the column of var with the names to show for genes")
    add("--genes", nargs="+", metavar="GENE", help="the genes that gates may use, or 'surface'")


def _add_rank(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("input", type=Path, help="an .h5ad file, a .zarr store, an edge list, SIF, GraphML or GML")
    add("-o", "--output", type=Path, help="write CSV to this file, instead of printing a table")
    add("--metrics", nargs="+", metavar="NAME", help="what to rank by")
    add("--plot", type=Path, metavar="IMAGE", help="also draw the best 30, as PNG, PDF or SVG")
    add("--min-size", type=int, help="leave out communities with fewer members")
    add("--max-size", type=int, help="leave out communities with more members")
    add("--known-good", nargs="+", metavar="LABEL", help="clusters known to be real")
    add("--directed", action="store_true", help="use in- and out-degrees")
    add("--unweighted", action="store_true", help="give every edge weight 1")
    add("--alpha", type=float, default=0.15, help="the fraction of edges rewired (0.15)")
    add("--prior", type=float, default=0.05, help="the fraction taken as gold standard (0.05)")
    add("--n-jobs", type=int, help="the most threads to use (all cores)")

    _add_store_flags(command.add_argument_group("for .h5ad and .zarr").add_argument)

    add = command.add_argument_group("for edge lists").add_argument
    add("--communities", type=Path, help="a community a line, GMT, or a table (run Leiden)")
    forms = ["named", "unnamed", "node-label", "label-node"]
    add("--communities-format", choices=forms, help="the form of that file (detect)")
    add("--columns", metavar="A,B[,W]", help="the columns of source, target and weight (detect)")
    add("--resolution", type=float, help="Leiden's resolution (1)")
    add("--keep-unknown", action="store_true", default=None, help="allow members without edges")
    add("--drop-unknown", action="store_true", default=None, help="leave out members without edges")
    add("--known", type=Path, metavar="FILE", help="known sets, for a test of enrichment")
    add("--nodes", type=Path, metavar="CSV", help="also write each node's community and rank")
    add("--encoding", help="the code page of files that are not Unicode, such as cp1252")
    add("--header", action=EITHER, help="whether the edge list has a header line (detect)")
