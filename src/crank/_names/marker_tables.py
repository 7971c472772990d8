"""Read marker lists from a table whose headings say what its columns hold."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._gene_lists import HIDDEN
from crank._messages import listing, warn
from crank._names.marker_entries import NO_GENE, Entry, Rows, names_below_merged_cells
from crank._words import and_list

CLUSTER_HEADING = r"(seurat)?clusters?|groups?|source"
#: These match a heading in lower case, without its spaces and signs. The first that is there
#: counts.
NAME_HEADINGS = (
    r"cellnames?",  # CellMarker's `cell_type` only says "Normal cell" or "Cancer cell"
    r"cell(types?|typenames?)|types?|annotations?|labels?|populations?|subtypes?",
    r"name|cell",
    CLUSTER_HEADING,
)
GENE_HEADINGS = (
    r"(official|marker)?(gene)?symbols?\d*|genesymbolmore1",
    r"(pos(itive)?|up|expressed)(marker)?(genes?|markers?)?\d*",
    r"(marker)?genes?(names?|list)?\d*",
    r"(cell)?markers?(names?|list)?\d*|features?(names?)?\d*|names|target",
    r"geneids?",
)
NEGATIVE_HEADING = (
    r"(neg(ative)?|down|absent|notexpressed|excluded?)(marker)?(genes?|markers?|symbols?)?\d*"
    r"|(genes?|markers?)(neg(ative)?|down|absent)|genesymbolmore2"
)
DIRECTION_HEADING = r"direction|regulation|sign|weight|mor"
DIRECTIONS = {
    **dict.fromkeys(["+", "up", "upregulated", "positive", "pos", "high", "present"], 1),
    **dict.fromkeys(["-", "\N{MINUS SIGN}", "down", "downregulated", "negative", "neg"], -1),
    **dict.fromkeys(["low", "absent"], -1),
}
#: The columns of differential expression, as scanpy, Seurat, presto, DESeq2 and edgeR call them.
EFFECT_HEADINGS = (
    r"(avg|mean|summary)?log2?(fc|foldchanges?)|lfc|avgdiff",
    r"scores|stat|statistic",
)
P_HEADINGS = (r"p(val(ue)?s?)?adj(usted)?|adjpval(ue)?s?|fdr|qval(ue)?s?", r"p(val(ue)?s?)?")
SCOPE_HEADINGS = {"tissues": r"tissue(type)?s?|organs?", "species": r"species(type)?|organisms?"}
TISSUES = (
    r"(peripheral )?blood|pbmcs?|(bone )?marrow|lungs?|liver|brain|kidney|skin|spleen|heart|gut"
    r"|colon|intestine|pancreas|thymus|tonsil|lymph nodes?|breast|eye|retina|tumou?r|immune system"
)
#: Columns and keys that describe a marker or say where it is from, and change no list.
REMARK_HEADING = (
    r".*(description|note|comment|remark|reference|source|name|label|alias|synonym|id|url|colou?r"
    r"|type|class|title|journal|year|seq|function|evidence|ontology|collection)e?s?"
    r"|proteins?|doi|germlayer|pubmed|"
)
#: Of a group's most significant genes, those with the largest effect are its markers.
MAX_P, N_MOST_SIGNIFICANT, N_BEST_GENES = 0.05, 50, 10


class Columns(NamedTuple):
    """The places of the columns that the lists are read from."""

    name: int
    genes: list[int]
    negative: list[int]


def find_columns(headings: list[str]) -> Columns | None:
    """Find the names and the genes, if this row has their headings."""
    names, genes = _find(headings, *NAME_HEADINGS), _find(headings, *GENE_HEADINGS)
    if not names or not genes:
        return None
    # A row of genes may run on beyond the last heading.
    last = max(place for place, heading in enumerate(headings) if heading)
    beyond = list(range(last + 1, len(headings))) if last in genes else []
    return Columns(names[0], genes + beyond, _find(headings, NEGATIVE_HEADING))


def read_headed(
    headings: list[str], rows: Rows, columns: Columns, where: str
) -> tuple[list[Entry], str]:
    """Give the entries of a table, and say how it was read."""
    table = pd.DataFrame(rows, columns=range(len(headings)), dtype=object)
    columns, clusters = _choose_names(headings, table, columns, where)
    names = np.array(names_below_merged_cells(list(table[columns.name]), clusters), dtype=object)
    used = {columns.name, *columns.genes, *columns.negative}
    _warn_about_scope(headings, table, where)
    genes = and_list(repr(headings[place]) for place in columns.genes if headings[place])
    how = f"names from the column {headings[columns.name]!r} and genes from {genes}"

    signs = np.ones(len(table))
    if effects := _effect_columns(headings, table):
        best = _best_rows(headings, table, names, columns.genes[0], effects[0])
        if len(best) == 0:
            raise ValueError(f"{where} has no gene that is significantly higher in any group.")
        table, names, signs = table.iloc[best], names[best], signs[best]
        how += f", as each group's best genes that are higher in it by {headings[effects[0]]!r}"
    elif (place := _direction_column(headings, table, columns)) is not None:
        signs = np.array([_sign(text, headings[place], where) for text in table[place]])
        how += f", with their directions from {headings[place]!r}"
        used.add(place)
    unused = table.drop(columns=list(used))
    has_words = (unused.apply(_numbers).isna() & ~unused.isin(NO_GENE)).any()
    warn_about_unread([headings[place] for place in unused.columns[has_words]], "columns", where)
    if columns.negative:
        how += (
            f", and negative markers from {and_list(repr(headings[p]) for p in columns.negative)}"
        )

    found = []
    for name, sign, row in zip(names, signs, table.to_numpy(), strict=True):
        found += [Entry(name, row[place], int(sign)) for place in columns.genes if sign]
        found += [Entry(name, row[place], -1) for place in columns.negative]
    return found, how


def sign_of_key(key: str) -> int | None:
    """Read a key of JSON or YAML as a table's heading: 1 for markers, and -1 for negative ones."""
    if _find([key], NEGATIVE_HEADING):
        return -1
    return 1 if _find([key], *GENE_HEADINGS, "pos(itive)?|up") else None


def warn_about_unread(headings: list[str], kind: str, where: str) -> None:
    """Name the unused columns or keys, except those that are known to change no list."""
    known = (REMARK_HEADING, *NAME_HEADINGS, "markers?", *SCOPE_HEADINGS.values())
    if unread := [heading for heading in headings if not _find([heading], *known)]:
        warn(
            f"These {kind} of {where} are not used: {listing(unread)}. If they hold markers, "
            "call them `genes` or `negative_genes`."
        )


def _choose_names(
    headings: list[str], table: pd.DataFrame, columns: Columns, where: str
) -> tuple[Columns, list[str]]:
    """Check that the names are those of cell types, and give each row's cluster if it has one."""
    cluster = next(iter(_find(headings, CLUSTER_HEADING)), None)
    names = table[columns.name]
    if cluster is not None and cluster != columns.name and not _find([headings[cluster]], "source"):
        # A cluster has one name. What changes within it describes its genes.
        if names[names != ""].groupby(table[cluster]).nunique().median() > 1:
            return columns._replace(name=cluster), []
        return columns, list(table[cluster])
    is_vague = not _find([headings[columns.name]], "cell(type|name)s?") and len(headings) > 2
    if is_vague and len(names) and names.str.fullmatch(TISSUES, case=False).all():
        raise ValueError(
            f"The column {headings[columns.name]!r} of {where} seems to hold tissues, such as "
            f"{names.iloc[0]!r}. Keep only the columns cell_type and gene."
        )
    return columns, []


def _find(headings: list[str], *patterns: str) -> list[int]:
    words = [re.sub(r"[\W_]", "", heading).lower() for heading in headings]
    places = ([p for p, word in enumerate(words) if re.fullmatch(form, word)] for form in patterns)
    return next(filter(None, places), [])


def _numbers(texts: pd.Series) -> pd.Series:
    return pd.to_numeric(texts.str.replace(",", "."), errors="coerce")


def _effect_columns(headings: list[str], table: pd.DataFrame) -> list[int]:
    """Find the columns of effects. On scaled values, scanpy leaves many fold changes empty."""
    found = [place for pattern in EFFECT_HEADINGS for place in _find(headings, pattern)]
    return sorted(found, key=lambda place: _numbers(table[place]).isna().sum())


def _best_rows(
    headings: list[str], table: pd.DataFrame, names: Array, gene: int, effect: int
) -> Array:
    """Choose the markers from a table of differential expression."""
    p_columns = _find(headings, *P_HEADINGS)
    columns = {"name": names, "effect": _numbers(table[effect])}
    tests = pd.DataFrame(columns).assign(p=_numbers(table[p_columns[0]]) if p_columns else 0.0)
    higher = tests[~(tests["effect"] <= 0) & ~(tests["p"] >= MAX_P)]
    if len(unread := table[gene][higher.index[higher.isna().any(axis=1)]]):
        warn(f"Markers that lack an effect or a p-value are left out: {listing(unread)}.")
    higher = higher.dropna()
    higher = higher[~table[gene][higher.index].str.fullmatch(HIDDEN, case=False).astype(bool)]
    by_p = higher.sort_values(["p", "effect"], ascending=[True, False], kind="stable")
    by_effect = by_p.groupby("name").head(N_MOST_SIGNIFICANT).sort_values("effect", ascending=False)
    return np.sort(by_effect.groupby("name").head(N_BEST_GENES).index)


def _direction_column(headings: list[str], table: pd.DataFrame, columns: Columns) -> int | None:
    """Find the column that says which markers are negative, by its heading or by its words."""
    others = set(table.columns) - {columns.name, *columns.genes, *columns.negative}
    words = {place: set(table[place].str.lower()) - {""} for place in sorted(others)}
    by_words = [place for place, said in words.items() if said and said <= DIRECTIONS.keys()]
    return next(iter(_find(headings, DIRECTION_HEADING) + by_words), None)


def _sign(text: str, heading: str, where: str) -> int:
    if not text or text.lower() in DIRECTIONS:
        return DIRECTIONS.get(text.lower(), 1)
    try:
        return int(np.sign(float(text.replace(",", "."))))
    except ValueError:
        raise ValueError(
            f"{where} has {text!r} in the column {heading!r}. Write 'up' or 'down', or + or -."
        ) from None


def _warn_about_scope(headings: list[str], table: pd.DataFrame, where: str) -> None:
    """Say so if a database holds the markers of several tissues or species."""
    for kind, pattern in SCOPE_HEADINGS.items():
        for place in _find(headings, pattern):
            values = [text for text in table[place].value_counts().index if text]
            # PanglaoDB writes "Mm Hs" for a marker of both species.
            is_shared = any(all(value in other.split() for other in values) for value in values)
            if len(values) > 1 and not (kind == "species" and is_shared):
                warn(
                    f"{where} holds the markers of {len(values)} {kind}, and all are used: "
                    f"{listing(values, 6)}. To choose, keep only the rows that you need, as with "
                    f"`table[table[{headings[place]!r}] == {values[0]!r}]`."
                )
