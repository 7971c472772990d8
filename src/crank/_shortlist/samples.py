"""Read the design of an experiment from `obs`, and notice samples that are not independent."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._core.communities import pair_labels
from crank._differential.design import Design
from crank._expression.sums import MIN_CELLS
from crank._io.labels import find_labels, read_labels, text_column
from crank._io.objects import AnnDataLike, check_column, obs_column, read_batches, read_texts
from crank._io.ownership import owner_of
from crank._messages import NO_VALUE, and_list, argument, count, listing, notice, warn_unused
from crank._names.marker_lists import NO_LABEL
from crank._refine.defaults import source_column
from crank._shortlist.question import Question
from crank._view import View

DONOR_COLUMN = re.compile(
    r"(.*[\W_])?(donor|patient|subject|individual|indiv|ind|participant|person|volunteer|pid|pt"
    r"|animal|mouse|mice|rat|pig|monkey|macaque|fish|embryo|bio(logical)?[\W_]?rep(licate)?)s?"
    r"[\W_]?(id|name|label|number|no|code|uuid)?",
    re.IGNORECASE,
)


def read_design(view: View, question: Question) -> Design:
    """Divide the labelled cells into samples, and refuse a design that cannot be tested."""
    adata, key, covariates = view.adata, question.condition_key, question.covariates or ()
    for name in ("condition_key", "sample_key", "batch_key"):
        if getattr(question, name) in (view.column, view.tree.key):
            raise ValueError(
                f"{argument(name)} names the clusters themselves. Pass another column."
            )
    if key is None:
        unused = {"reference": question.reference is not None, "covariates": bool(covariates)}
        warn_unused(f"without {argument('condition_key')}", **unused)
    keys = question.sample_key, question.batch_key, view.settings.batch_key
    unit_key = next((name for name in keys if name is not None), None)

    cells = pd.DataFrame({"batch": 0, "condition": 0}, range(adata.obs.shape[0]))
    units = conditions = pd.Index([""])
    if unit_key is not None:
        name = "batch_key" if question.sample_key is None else "sample_key"
        batches, units = read_batches(adata, unit_key, name)
        cells["batch"] = batches.community
    if key is not None:
        cells["condition"], conditions = _read_conditions(adata, key, question.reference)
    is_used = (view.tree.leaves.community >= 0) & (cells["batch"] >= 0).to_numpy()
    both = np.where(is_used, (cells["condition"] + 1) * len(units) + cells["batch"], -1)
    codes, of_cell, n_cells = np.unique(both, return_inverse=True, return_counts=True)
    place, unit = np.divmod(codes, len(units))
    table = pd.DataFrame({"batch": units[unit], "place": place - 1, "n_cells": n_cells})

    # A few stray cells are no sample, and must not make a donor seem paired.
    is_small = n_cells < min(MIN_CELLS, int(n_cells.max()))
    is_trend = conditions.dtype.kind == "f"
    is_per_cell = n_cells.max() < MIN_CELLS or n_cells[is_small].sum() > 0.5 * len(both)
    if is_trend and (unit_key is None or is_per_cell):
        raise ValueError(
            f"`obs[{key!r}]` is continuous, and a trend needs one value for each sample. Pass the "
            f"samples as {argument('sample_key')}, or convert it with `.astype('category')`."
        )
    lacks = {f"a value in `obs[{key!r}]`": place == 0, f"{MIN_CELLS} cells": is_small}
    if key is not None and unit_key is not None:
        lacks[f"a name in `obs[{unit_key!r}]`"] = table["batch"].isin(NO_VALUE).to_numpy()
    described = pd.DataFrame(index=table.index)
    for name in covariates if key is not None else ():
        described[name] = _read_covariate(adata, name, of_cell, (place > 0) & ~is_small)
        lacks[f"a value in `obs[{name!r}]`"] = described[name].isna().to_numpy()
    is_kept, omissions = codes >= 0, []
    for what, is_lacking in lacks.items():
        if key is not None and (left_out := table[is_kept & is_lacking]).size:
            names = f": {listing(left_out['batch'].unique())}" if unit_key else ""
            n_left_out = count(left_out["n_cells"].sum(), "cell")
            notice(f"samples without {what} are left out, with their {n_left_out}{names}")
            omissions.append(f"Samples without {what} were left out ({n_left_out}{names}).")
        is_kept &= ~is_lacking

    rows = np.arange(is_kept.sum())
    table, described = table[is_kept].set_axis(rows), described[is_kept].set_axis(rows)
    lacks_reference = table["place"].min() > 0 and not is_trend
    if key is not None and (table["place"].nunique() < 2 or lacks_reference):
        raise ValueError(
            f"`obs[{key!r}]` needs cells in the reference {conditions[0]!r} and in another "
            f"condition. Pass another {argument('condition_key')} or {argument('reference')}."
        )
    labels = conditions[table.pop("place")]
    if is_trend:
        middle = min(np.quantile(labels, 0.5, method="lower"), labels.unique()[-2])
        table["value"] = labels
        labels = np.where(labels > middle, f"{key} > {middle:g}", f"{key} ≤ {middle:g}")
    samples = table.assign(batch=text_column(table["batch"]), condition=text_column(labels))
    of_cell = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[of_cell]
    design = Design(of_cell, samples, unit_key, key, described, left_out=tuple(omissions))
    _check_covariates(design)
    if key is None or unit_key is None:
        return design
    known = [key, unit_key, *covariates, *_clusterings(adata, view.column)]
    doubt, caveats = _check_independence(
        adata, design, known, is_chosen=question.sample_key is not None
    )
    study_key = question.batch_key or view.settings.batch_key
    if study_key is not None and study_key not in known:
        caveats += _unadjusted_batches(adata, design, study_key)
    return replace(design, doubt=doubt, caveats=tuple(caveats))


def _read_conditions(adata: AnnDataLike, key: str, reference: Any) -> tuple[Array, pd.Index]:
    """Give each cell's condition or -1, and the conditions: the reference first, or numbers."""
    check_column(adata, key, "condition_key")
    values = obs_column(adata, key)
    if values.dtype.kind in "iuf" and values.nunique() > 2 and reference is None:
        numbers = values.astype(float)
        return pd.factorize(numbers.where(np.isfinite(numbers)), sort=True)
    labels = values
    if values.dtype.kind == "f":  # by way of text, a 0.1 in single precision stays 0.1
        labels = values.astype("category").cat.rename_categories(
            lambda number: float(str(values.dtype.type(number)))
        )
    conditions, names = read_labels(labels, f"`obs[{key!r}]`").as_text()
    order = np.flatnonzero(~names.str.strip().isin(NO_VALUE))
    if len(order) == 0:
        raise ValueError(f"`obs[{key!r}]` is blank. Pass another {argument('condition_key')}.")
    if reference is not None:
        (first,) = find_labels([reference], names[order], argument("reference"))
        order = np.r_[order[first], np.delete(order, first)]
    return pd.Index(order).get_indexer(conditions.community), names[order]


def _read_covariate(adata: AnnDataLike, name: str, of_cell: Array, is_used: Array) -> pd.Series:
    """Give each sample's value, as a number or as text."""
    check_column(adata, name, "covariates")
    values = obs_column(adata, name)
    if values.dtype.kind in "iuf":
        values = values.astype(float).replace([np.inf, -np.inf], np.nan)
    else:
        texts = read_texts(adata, name)
        values = pd.Series(texts.set_categories(texts.categories.difference(NO_VALUE)))
    by_sample = values.groupby(of_cell)
    if (by_sample.nunique()[is_used] > 1).any():
        raise ValueError(
            f"`obs[{name!r}]` varies within a sample, but {argument('covariates')} describe whole "
            "samples. Give each sample one value, such as its mean, or leave that column out."
        )
    return by_sample.first().astype(float if values.dtype.kind == "f" else object)


def _check_covariates(design: Design) -> None:
    """Add the covariates one by one, so that the error can name the one that is too much."""
    names = list(design.covariates)
    for n_covariates, name in enumerate(names, 1):
        earlier = f", together with {and_list(names[: n_covariates - 1])}," * (n_covariates > 1)
        adjusted = replace(design, covariates=design.covariates[names[:n_covariates]])
        for comparison in adjusted.comparisons:
            if np.bincount(comparison.is_treated).min() < 2:  # it is described without covariates
                continue
            if not comparison.strata():
                problem = "cannot be told from the condition, as the two are confounded"
            elif all(part.design.df < 1 for part in comparison.strata()):
                problem = f"leaves no replicates among the {len(comparison.samples)} samples"
            else:
                continue
            raise ValueError(
                f"The covariate `obs[{name!r}]`{earlier} {problem}, so {comparison.condition} "
                f"cannot be tested. Leave it out of {argument('covariates')}."
            )


def _clusterings(adata: AnnDataLike, column: str) -> Collection[str]:
    made = [name for name in adata.obs.columns if owner_of(adata, name)]
    return [column, "leiden", "louvain", *made, *(str(source_column(adata, name)) for name in made)]


def _check_independence(
    adata: AnnDataLike, design: Design, known: Collection[str], *, is_chosen: bool
) -> tuple[str, list[str]]:
    """Return why the samples are no replicates, if `obs` shows that, and any lesser caveats.

    Only a column that is named like donors is proof, and not against units that the user has
    chosen. The `known` columns are not looked at.
    """
    unit_key, sample_key = design.unit_key, argument("sample_key")
    if DONOR_COLUMN.fullmatch(str(unit_key)):
        return "", []
    condition = pd.factorize(design.samples["value" if design.is_trend else "condition"])[0]
    columns = [name for name in adata.obs.columns if isinstance(name, str) and name not in known]
    for name in sorted(columns, key=lambda name: not DONOR_COLUMN.fullmatch(name)):
        is_named = bool(DONOR_COLUMN.fullmatch(name))
        if not is_named and (is_chosen or obs_column(adata, name).dtype.kind in "iufb"):
            continue
        pairs = _donors_of_samples(read_texts(adata, name), design.of_cell)
        pairs["condition"] = condition[pairs["sample"]]
        is_pooled = pairs["sample"].duplicated().any()
        is_repeated = pairs.duplicated(["donor", "condition"]).any()
        what = "each hold several" if is_pooled else "are libraries or visits of fewer"
        if is_named and (is_repeated or is_pooled):
            doubt = (
                f"the samples in `obs[{unit_key!r}]` {what} donors, those in `obs[{name!r}]`, and "
                f"so are no independent replicates. Pass {sample_key} {name!r}"
            )
            return (
                ("", [f"Beware that {doubt}."])
                if is_chosen
                else (f"{doubt}, or {unit_key!r} if they are", [])
            )
        if is_named and pairs["donor"].duplicated().any() and design.samples["batch"].is_unique:
            return "", [
                f"The donors in `obs[{name!r}]` are in several conditions. For a paired test, "
                f"which has more power, pass {sample_key} {name!r}."
            ]
        if not is_named and _is_like_donors(pairs):
            return "", [
                f"If `obs[{name!r}]` holds donors, the samples in `obs[{unit_key!r}]` {what} of "
                f"them, and are no independent replicates. Then pass {sample_key} {name!r}."
            ]
    return "", []


def _unadjusted_batches(adata: AnnDataLike, design: Design, batch_key: str) -> list[str]:
    """Say so if the batches are groups of units, such as studies, that are no covariate."""
    pairs = _donors_of_samples(read_texts(adata, batch_key), design.of_cell)
    n_units = (
        design.samples["batch"].iloc[pairs["sample"]].groupby(pairs["donor"].to_numpy()).nunique()
    )
    if pairs["sample"].duplicated().any() or not (n_units > 1).any():
        return []
    return [
        f"The tests do not adjust for the batches in `obs[{batch_key!r}]`. If those are studies or "
        f"runs that differ between the conditions, add {batch_key!r} to {argument('covariates')}."
    ]


def _donors_of_samples(donors: pd.Categorical, sample: Array) -> pd.DataFrame:
    """List each `donor` of which a `sample` has more than a few stray cells."""
    pair, sample, donor = pair_labels(sample, donors.codes)
    pairs = pd.DataFrame({"sample": sample, "donor": donor})[np.bincount(pair + 1)[1:] >= MIN_CELLS]
    labels = donors.categories[pairs["donor"]]
    return pairs[np.array([not NO_LABEL.fullmatch(label.strip()) for label in labels], dtype=bool)]


def _is_like_donors(pairs: pd.DataFrame) -> bool:
    """Recognise donors under any name: several in each condition, each in several samples."""
    by_donor = pairs.groupby("donor")
    is_nested = (by_donor["condition"].nunique() == 1).all() and (by_donor.size() > 1).all()
    n_donors = pairs.groupby("condition")["donor"].nunique()
    return bool(is_nested and len(n_donors) > 1 and n_donors.min() > 1)
