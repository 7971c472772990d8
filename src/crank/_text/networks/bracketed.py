"""Communities whose members stand in brackets, as Python and R print lists, sets and tuples."""

import re
from dataclasses import replace

import pandas as pd

from crank._text.fields import Text

#: Perhaps a name and a separator, and then a list that ends the line.
LINE = re.compile(
    r"""(?:(?P<name>.*?)\s*[\s,;:=]\s*)??"?(?:(?:frozenset|set|c|array)\()?"""
    r"""[\[{(]?(?<=[\[{(])(?P<members>.*?)[\]})]{1,2}"?[\s,;]*"""
)
#: One member: in quotes, in the name of a NumPy type, or bare.
MEMBER = re.compile(r"""(?:np\.\w+\()?(?:'([^']*)'|"+([^"]+)"+|([^\s,;'"()]+))\)?""")


def without_brackets(text: Text, nodes: pd.Index) -> tuple[Text, bool] | None:
    """Rewrite a file of such lists with tabs, if it is one. Also tell whether they have names."""
    if not re.search(rb"[\]})]\"?[ \t,;]*(\n|\Z)", text.content):
        return None
    lines = text.content.decode().split("\n")
    parsed = {
        number: _parse(line, nodes) for number, line in enumerate(lines) if line.strip(" \t,;[]{}")
    }
    lists = {number: listed for number, listed in parsed.items() if listed is not None}
    if 2 * len(lists) < len(parsed) or not lists:
        return None

    is_named = bool(lists[min(lists)][0])
    rewritten = [""] * len(lines)  # the lines keep their numbers
    for number, listed in parsed.items():
        if number < min(lists):
            continue  # a title or a header
        if listed is None or bool(listed[0]) != is_named:
            problem = "this is no list of nodes in brackets like those above. Correct it."
            raise text.error(text.first_line + number, problem)
        name, members = listed
        fields = [name, *members] if is_named else members
        rewritten[number] = "\t".join('"{}"'.format(field.replace('"', '""')) for field in fields)
    return replace(text, content="\n".join(rewritten).encode(), delimiter="\t"), is_named


def _parse(line: str, nodes: pd.Index) -> tuple[str, list[str]] | None:
    """Give a line's name, which may be empty, and its members."""
    found = LINE.fullmatch(line.strip())
    if found is None:
        return None
    members = ["".join(forms) for forms in MEMBER.findall(found["members"])]
    # A label such as "T cells (CD4)" has brackets too, but no nodes in them.
    if 2 * sum(member in nodes for member in members) < len(members):
        return None
    name = (found["name"] or "").strip("\"' \t,;:")
    if name in nodes and len(members) == 1 and line.rstrip().endswith(")"):
        return None  # a node, and a label such as "(2)"
    return name, members
