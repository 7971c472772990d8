"""Give each listed group its gate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._gates.finding import GATE_COLUMNS, Gating, find_gates
from crank._gates.gate import Target
from crank._gates.reading import with_one_label
from crank._graph.communities import Communities
from crank._read.clusters import read_column
from crank._read.lazy import AnnDataLike
from crank._shortlist.design import Design
from crank._shortlist.genes import SampledGenes
from crank._shortlist.making import Shortlist


def with_gates(adata: AnnDataLike, shortlist: Shortlist, gating: Gating | None) -> Shortlist:
    """Add the columns of `get.gates`, which stay empty without genes and for unlisted groups."""
    table, gates = shortlist.table, pd.DataFrame(columns=GATE_COLUMNS, dtype=object)
    listed = table[table["listed"]]
    if gating is not None and len(listed):
        levels = with_one_label(
            {
                own.level: read_column(adata, own.column)
                for own in table.drop_duplicates("level").itertuples()
            }
        )
        targets = [
            Target(own.label, levels[own.level], levels[own.level].names.get_loc(own.label))
            for own in listed.itertuples()
        ]
        gates = find_gates(gating, targets)[0].set_axis(listed.index)
    gates = gates.reindex(table.index).astype(
        dict.fromkeys(["purity", "yield", "lowest_purity"], float)
    )
    gates = gates.rename(columns={"genes": "gate_genes", "remark": "gate_remark"})
    return replace(shortlist, table=pd.concat([table, gates], axis=1))


def gating_of(
    genes: SampledGenes, leaves: Communities, shuffled: Array, design: Design, is_allowed: Array
) -> Gating:
    """Reuse the shortlist's subsample. A donor is set aside with all its conditions."""
    batch = np.append(design.samples["batch"].cat.codes, -1)[design.of_cell]
    return Gating(genes.expression, genes.subsample, leaves, shuffled, batch, is_allowed)
