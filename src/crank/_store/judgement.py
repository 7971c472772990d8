"""What `diagnose`, `merge` and `refine` share: the way to their evidence, and to their entry."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from crank._input.options import DEFAULT_METRICS, Options
from crank._messages import said_so_far
from crank._read.clusters import check_adata
from crank._read.dataset import Dataset
from crank._read.neighbors import check_modalities
from crank._read.reader import read_dataset
from crank._read.settings import Settings
from crank._store.continuation import default_column, keep_settings, record_settings
from crank._store.fingerprint import identify_clusters

USUAL_N_GENES = {"diagnose": 5, "merge": 3, "refine": 3}


@dataclass(frozen=True)
class Judgement:
    """One call of a tool, with its settings resolved."""

    adata: Any
    tool: str
    column: str
    settings: Settings

    @classmethod
    def begin(cls, adata: Any, tool: str, asked: Settings) -> Self:
        """Find the clusters, and keep the settings of the result that this call goes on from."""
        check_adata(adata)
        check_modalities(adata, asked.adjacency)
        column = default_column(adata, asked.groupby, tool)
        return cls(adata, tool, column, keep_settings(adata, replace(asked, groupby=column), tool))

    @property
    def reads(self) -> list[str | None]:
        """The columns of `obs` that the result must not replace."""
        return [self.column, self.settings.batch_key]

    def read(self, n_jobs: int | None = None) -> Dataset:
        """Open the evidence."""
        # Only a diagnosis ranks. Without metrics, the passes for cohesion are spared.
        options = Options(metrics=DEFAULT_METRICS if self.tool == "diagnose" else (), n_jobs=n_jobs)
        return read_dataset(self.adata, self.settings, options, USUAL_N_GENES[self.tool])

    def entry(self, dataset: Dataset, tables: dict[str, Any]) -> dict[str, Any]:
        """Add to a result's tables what later calls need to know of how it was made."""
        entry = tables | identify_clusters(dataset) | record_settings(self.adata, self.settings)
        entry["params"] = tables.get("params", {}) | dataset.params
        if said := said_so_far():
            entry["warnings"] = np.array(said, dtype=object)
        return entry
