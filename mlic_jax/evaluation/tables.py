"""Rows of text as a plain, Markdown or LaTeX table. The first row is the heading, and the first column holds names.

Notes follow the table, where its readers will see them.
"""

import re
from collections.abc import Sequence

from mlic_jax.progress import one_line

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


def text(rows: Rows, notes: Sequence[str] = ()) -> list[str]:
    lines = ["  ".join(row) for row in _aligned([list(map(one_line, row)) for row in rows])]
    return [*lines, "", *map(one_line, notes)] if notes else lines


def _in_markdown(cell: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~$&]", r"\\\g<0>", one_line(cell))


def markdown(rows: Rows, notes: Sequence[str] = ()) -> list[str]:
    heading, *body = _aligned([list(map(_in_markdown, row)) for row in rows])
    rule = ["-" * len(heading[0]), *("-" * (len(cell) - 1) + ":" for cell in heading[1:])]
    lines = [f"| {' | '.join(row)} |" for row in (heading, rule, *body)]
    return lines + [line for note in notes for line in ("", _in_markdown(note))]


def _in_latex(cell: str) -> str:
    def escaped(match: re.Match[str]) -> str:
        if match[0] in "[]*":  # after \\ they would be read as its options
            return f"{{{match[0]}}}"
        return f"\\{_LATEX[match[0]]}{{}}" if match[0] in _LATEX else f"\\{match[0]}"

    return re.sub(r"[\\~^<>|&%$#_{}\[\]*]", escaped, one_line(cell))


def latex(rows: Rows, notes: Sequence[str] = ()) -> list[str]:
    heading, *body = (" & ".join(row) + r" \\" for row in _aligned([list(map(_in_latex, row)) for row in rows]))
    columns = "l" + "r" * (len(rows[0]) - 1)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return lines + [rf"\par{{\footnotesize {_in_latex(note)}\par}}" for note in notes]


FORMATS = {"text": text, "markdown": markdown, "latex": latex}
