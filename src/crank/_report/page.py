"""Fill the template with a diagnosis, and with any tree that it is the middle level of."""

import hashlib
import json
from collections import defaultdict
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from natsort import natsorted

from crank._compute import Array
from crank._differential.design import Design
from crank._expression.contrast import N_DECIDING_GENES
from crank._files import for_spreadsheets
from crank._io.objects import AnnDataLike
from crank._io.ownership import level_columns
from crank._messages import and_list, count, number, percent, said_so_far, shortened
from crank._names.marker_lists import NameSource
from crank._refine.reasons import ONE_POPULATION
from crank._refine.stored_diagnosis import StoredDiagnosis
from crank._refine.stored_tree import source_counts
from crank._refine.verdicts import ARTEFACTS, VERDICT_COLORS, VERDICTS
from crank._report import cell_map
from crank._report import cell_map as graphics
from crank._report.cell_map import gene_table
from crank._report.content import GeneIndex, Record
from crank._report.methods import methods_paragraph
from crank._report.names import add_names, add_suggestions
from crank._report.outline import (
    Outline,
    Row,
    add_samples,
    add_tree,
    compare_leaves,
    fill_rows,
    under_unions,
)
from crank._report.shortlist import Answer, describe_shortlist, texts_with_genes
from crank._shortlist.order import CHANGE_WORDS
from crank._view import View

CSV_COLUMNS = [
    *("rank", "verdict", "partner", "reason", "size"),
    *("markers", "merged", "leak", "same_population"),
]
N_DOT_PLOT_GENES = 3


def render(
    view: View,
    answer: Answer,
    markers: NameSource | None,
    *,
    layout: tuple[str, Array] | None,
    title: str | None,
) -> str:
    """Return the whole page.

    Without the evidence of its diagnosis, it shows only what was stored.
    """
    adata, diagnosis, dataset, subsample = view.adata, view.diagnosis, view.dataset, view.subsample
    assert diagnosis is not None
    params, expression = diagnosis.params, view.expression
    tree = view.tree if view.tree.params else None
    outline = Outline(tree or under_unions(view.tree, diagnosis.table))
    title = title or f"What the clusters in “{(tree or diagnosis).params['groupby']}” are"

    genes = GeneIndex(adata, expression, view.asked.gene_symbols)
    lists = _number_lists(markers, genes)
    fill_rows(adata, outline, diagnosis, genes)
    if tree is not None:
        add_tree(outline, genes)
        if dataset is not None and subsample is not None:
            compare_leaves(outline, dataset, subsample, genes)
    vanished = [] if markers is None else add_suggestions(view, outline, markers)
    naming, segment = add_names(adata, outline)
    batches = add_samples(adata, outline, diagnosis)
    shortlist = describe_shortlist(adata, answer, outline)
    genes.number_all_in(texts_with_genes(shortlist, outline))

    data = {
        "key": _storage_key(diagnosis, outline, title),
        "base": outline.base,
        "naming": naming,
        "rows": _rows_for_script(adata, outline),
        "points": layout and _points(view, outline, answer.design, segment, genes, batches, layout),
        "genes": gene_table(outline, view, genes),
        "lists": lists,
        "batches": batches,
        "conditions": [
            {"name": name, "color": color} for name, color in shortlist["conditions"].items()
        ],
        "colors": VERDICT_COLORS,
        "csv": _csv_lines(diagnosis.table, outline),
    }

    n_cells, said = adata.obs.shape[0], diagnosis.provenance.warnings
    return _template().render(
        title=title,
        n_cells=n_cells,
        outline=outline,
        is_tree=tree is not None,
        splits=_splits(outline),
        found_inside=[] if tree is None else _found_inside(outline),
        distrusted_subtypes=_distrusted_subtypes(outline),
        shortlist=shortlist,
        batches=batches,
        one_population=diagnosis.one_population
        and (tree is None or len(tree.levels["fine"].names) == 1),
        warnings=_as_sentences([*([] if said is None else said), *said_so_far()]),
        unchecked=diagnosis.unchecked,
        batch_key=params.get("batch_key"),
        basis=layout and layout[0],
        given_markers=markers,
        vanished=vanished,
        params=params,
        methods=methods_paragraph(outline, params, answer, markers),
        data=data,
        colors=VERDICT_COLORS,
        verdicts=VERDICTS,
        change_words=CHANGE_WORDS,
        figures=json.loads((files("crank._report") / "assets" / "figures.json").read_bytes()),
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("crank._report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        each.__name__: each for each in (percent, number, count, and_list, shortened)
    }
    environment.filters["thousands"] = "{:,}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template("report.html")


def _distrusted_subtypes(outline: Outline) -> list[Row]:
    """List the subtypes that are artefacts, unless their whole type is."""
    return [
        row
        for row in outline.rows
        if row.level == "fine" and row.verdict in ARTEFACTS
        if row.parent is not None and row.parent.verdict != row.verdict
    ]


def _found_inside(outline: Outline) -> list[Row]:
    """List the lesser parts of the user's clusters that have genes of their own, the best first."""
    counts, of_main = source_counts(outline.tree)
    found = [
        row
        for row in outline.rows
        if row.level in ("middle", "fine")
        and not (row.is_redundant or row.remark or row.doubt or row.verdict in ARTEFACTS)
        and counts[row.id].max() > 0.5 * row.size
        and of_main[row.id] <= 0.5
        and len(row.gained) >= N_DECIDING_GENES
    ]
    return sorted(found, key=lambda row: -outline.tree.table["score"][row.id])


def _splits(outline: Outline) -> dict[str, list[Row]]:
    """List the rows that each of the user's clusters was split into."""
    splits = defaultdict(list)
    for row in outline.diagnosed.values():
        for part in row.origins:
            if part["was_split"]:
                splits[part["source"]].append(row)
    return {source: splits[source] for source in natsorted(splits)}


def _number_lists(markers: NameSource | None, genes: GeneIndex) -> list[Record]:
    """Give the user's genes the first numbers, so that the map has room for them."""
    if markers is None:
        return []
    return [
        {"name": name, "genes": list(map(genes.number, listed.found.values()))}
        for name, listed in markers.lists.items()
        if listed.found
    ]


def _rows_for_script(adata: AnnDataLike, outline: Outline) -> list[Record]:
    key = outline.tree.key
    columns = {"cluster": key} if outline.base == "cluster" else level_columns(key)
    colors: dict[Row, str] = {}
    for level in dict.fromkeys([outline.base, *(row.level for row in outline.rows)]):
        rows = [row for row in outline.rows if row.level == level]
        labels = [row.label for row in rows]
        found = graphics.row_colors(adata, columns.get(level), labels, len(colors))
        colors |= dict(zip(rows, found, strict=True))
    place = {label: place for place, label in enumerate(outline.tree.levels[outline.base].names)}

    def for_script(row: Row) -> Record:
        diagnosis, suggestion = row.diagnosis or {}, row.suggestion or {}
        partner = outline.diagnosed.get(diagnosis["partner"]) if diagnosis else None
        shown = row.title if row.is_redundant and row.level == "fine" else row.shown
        return {
            "label": row.label,
            "shown": shown,
            "short": shortened(shown),
            "title": row.title,
            "decision": row.decision,
            "earlier": row.earlier,
            "noun": row.noun,
            "level": row.level,
            "parent": None if row.parent is None else row.parent.id,
            "leaves": [row.leaves.start, row.leaves.stop],
            "isRedundant": row.is_redundant,
            "cells": row.size,
            "verdict": row.verdict,
            "color": colors[row],
            "partner": None if partner is None else partner.id,
            "genes": [
                gene["id"] for gene in row.genes[:N_DOT_PLOT_GENES] if gene["id"] is not None
            ],
            "suggestion": suggestion.get("name"),
            "place": place[row.label] if diagnosis else None,
        }

    return list(map(for_script, outline.rows))


def _points(
    view: View,
    outline: Outline,
    design: Design,
    segment: Array,
    genes: GeneIndex,
    batches: list[Record],
    layout: tuple[str, Array],
) -> Record | None:
    """Return the map, whose groups are the leaves."""
    basis, xy = layout
    if np.isnan(xy).all():
        return None
    dataset, positions = view.dataset, np.array(list(genes.numbers), dtype=int)
    leaf, flip = outline.tree.leaves.community, "spatial" in basis.lower()
    points, cells = graphics.map_data(xy, leaf, view, positions, flip=flip)
    if dataset is not None and dataset.batches is not None:
        # Batches that have no colour of their own share the last one.
        colored = pd.Index([batch["name"] for batch in batches], dtype=object)
        color = colored.get_indexer(dataset.batches.names) % len(colored)
        of_cell = np.append(color, cell_map.NO_LEVEL)[dataset.batches.communities.community]
        points["batches"] = cell_map.pack(of_cell[cells], "u1")
    is_divided = segment.max() >= outline.tree.leaves.count
    points["segments"] = cell_map.pack(segment[cells], "<u4") if is_divided else None
    if design.condition_key is not None:
        of_sample = np.append(design.samples["condition"].cat.codes, cell_map.NO_LEVEL)
        points["conditions"] = cell_map.pack(of_sample[design.of_cell[cells]], "u1")
    return points


def _storage_key(diagnosis: StoredDiagnosis, outline: Outline, title: str) -> str:
    """Name the place in the browser for this report's decisions, and for no other's."""
    provenance = diagnosis.provenance
    identity = [
        title,
        [(row.label, row.size) for row in outline.rows],
        provenance.cells["fingerprint"].tolist(),
        sorted((provenance.digests or {}).items()),
    ]
    return "crank:" + hashlib.blake2b(ascii(identity).encode(), digest_size=12).hexdigest()


def _csv_lines(table: pd.DataFrame, outline: Outline) -> Record:
    """Return the header, and each diagnosed row's record, to which the page adds the names."""
    rows = [outline.diagnosed[label] for label in table.index]
    genes = [", ".join(gene["gene"] for gene in (row.diagnosis or {})["markers"]) for row in rows]
    safe = for_spreadsheets(table.assign(markers=genes)[CSV_COLUMNS].round(3))
    style: dict[str, Any] = {"index": False, "lineterminator": "\n"}
    records = {
        row.id: safe.iloc[[at]].to_csv(header=False, **style)[:-1] for at, row in enumerate(rows)
    }
    return {"header": safe.head(0).to_csv(**style)[:-1], "records": records}


def _as_sentences(messages: list[str]) -> list[str]:
    """Word the call's warnings for the page, which has its own banner for one population."""
    sentences = [f"{text[0].upper()}{text[1:].rstrip('.')}." for text in dict.fromkeys(messages)]
    return [text.replace("`", "") for text in sentences if not text.startswith(ONE_POPULATION)]
