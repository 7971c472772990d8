"""Read JSON, YAML and GMT as plain text, lists and mappings."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from crank._messages import listing, warn
from crank._text.spreadsheet import LINE_END


def read_structured(text: str, path: Path) -> Any:
    """Read JSON or YAML. Every value stays text, or the gene NO would become False."""
    import yaml

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [key for key, n in Counter(key for key, _ in pairs).items() if n > 1]:
            raise ValueError(f"{path} has {listing(repeated)} more than once. Keep one of each.")
        return dict(pairs)

    def plain(node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return mapping([(str(key.value), plain(value)) for key, value in node.value])
        return list(map(plain, node.value)) if isinstance(node, yaml.SequenceNode) else node.value

    with suppress(json.JSONDecodeError):
        return json.loads(text, object_pairs_hook=mapping)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise ValueError(
            f"{path}, line {line}: this is neither JSON nor YAML. Check its brackets and indents."
        ) from error
    return None if root is None else plain(root)


def read_gmt(
    text: str, path: Path, find_known: Callable[[set[str]], Iterable[str]]
) -> dict[str, list[str]]:
    """Give each set's members. A line has its name, a description and those, between tabs.

    `find_known` picks the words that are genes or nodes, which shows if descriptions are missing.
    """
    lines = {}
    for number, line in enumerate(LINE_END.split(text), 1):
        name, *fields = (field.strip().strip('"') for field in line.split("\t"))
        if (name or any(fields)) and not name.startswith("#"):
            # Enrichr writes a weight after each gene.
            lines[number] = name, [re.sub(r",\d+\.\d+$", "", field) for field in fields]
    first = int(_has_descriptions(list(lines.values()), find_known))
    if not first:
        warn(f"{path} has members where a GMT file has descriptions, so they count as members.")

    sets: dict[str, list[str]] = {}
    for number, (name, fields) in lines.items():
        if not any(fields[first:]):
            raise ValueError(
                f"{path}, line {number}: a line of a GMT file needs a name, a description and "
                "members, with tabs between them."
            )
        sets[name] = list(dict.fromkeys([*sets.get(name, []), *filter(None, fields[first:])]))
    return sets


def _has_descriptions(
    lines: list[tuple[str, list[str]]], find_known: Callable[[set[str]], Iterable[str]]
) -> bool:
    """Tell whether the second fields are much less often known than the third ones."""
    seconds = {fields[0] for name, fields in lines if fields and fields[0] != name} - {""}
    thirds = {fields[1] for _, fields in lines if len(fields) > 1} - {""}
    known = set(find_known(seconds | thirds))
    if len(seconds) <= len(lines) / 2 or not seconds & known:
        return True
    return len(seconds & known) < len(thirds & known) / 2
