"""Rows of text as a plain, Markdown or LaTeX table. The first row is the heading, and the first column holds names."""

import re
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]
_LATEX = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
}


def _aligned(rows: Rows) -> list[list[str]]:
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    return [[first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])] for first, *rest in rows]


def _one_line(cell: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in cell)


def text(rows: Rows) -> list[str]:
    return ["  ".join(row) for row in _aligned([list(map(_one_line, row)) for row in rows])]


def markdown(rows: Rows) -> list[str]:
    heading, *body = _aligned([[re.sub(r"[\\`*_\[\]<>|~$&]", r"\\\g<0>", _one_line(c)) for c in row] for row in rows])
    rule = ["-" * len(heading[0]), *("-" * (len(cell) - 1) + ":" for cell in heading[1:])]
    return [f"| {' | '.join(row)} |" for row in (heading, rule, *body)]


def latex(rows: Rows) -> list[str]:
    def escaped(match: re.Match[str]) -> str:
        if match[0] in "[]*":  # after \\ they would be read as its options
            return f"{{{match[0]}}}"
        return f"\\{_LATEX[match[0]]}{{}}" if match[0] in _LATEX else f"\\{match[0]}"

    cells = [[re.sub(r"[\\~^<>|&%$#_{}\[\]*]", escaped, _one_line(cell)) for cell in row] for row in rows]
    heading, *body = (" & ".join(row) + r" \\" for row in _aligned(cells))
    columns = "l" + "r" * (len(rows[0]) - 1)
    return [rf"\begin{{tabular}}{{{columns}}}", r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}"]


FORMATS = {"text": text, "markdown": markdown, "latex": latex}
