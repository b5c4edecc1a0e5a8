"""Tables and captions as Markdown and as LaTeX. Whatever a label holds, it stays text."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_CONTROLS = re.compile(r"[\x00-\x20\x7f-\x9f\u2028\u2029]+")
# Markup, and what a renderer would turn into a link. An underscore within a word is harmless.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", re.I)
_LATEX = {character: "\\" + character for character in "{}$&#%_"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # These two would be read as arguments of the \\ before them.
    "*": "{*}",
    "−": "$-$",
    "±": r"$\pm$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "×": r"$\times$",
    "ℓ": r"$\ell$",
}
# Greek letters, which pdfLaTeX has only as mathematics. It has none for the omicron, or a final σ.
_LATEX |= {
    letter: f"$\\{name.lower().replace('lamda', 'lambda')}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
    for name in unicodedata.name(letter).split()[-1:]
}
_COLUMN_LETTERS = 75  # A wider table takes both columns of a page that has two, as it would shrink.
_FLOATS = 16  # Tables after which all are placed. LaTeX fails if some dozens are waiting.
_NO_WIDER = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"


class Cell(NamedTuple):
    text: str
    bold: bool = False
    mark: str = ""  # A footnote's sign.
    aside: str = ""  # It follows in brackets.


class Table(NamedTuple):
    """The first columns name the rows, and the others hold numbers."""

    title: str
    header: list[str]
    rows: list[list[Cell]]
    note: str
    labels: int = 1  # How many columns name the rows.
    spans: Sequence[tuple[str, int]] = ()  # Headings over the numbers, each with its width.
    breaks: Sequence[int] = ()  # The rows that start a new block.


class Plate(NamedTuple):
    """A figure that has been saved as NAME.png and NAME.pdf."""

    name: str
    title: str
    caption: str


def _as_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _CONTROLS.sub(" ", text).strip())


def _as_latex(text: str) -> str:
    text = unicodedata.normalize("NFC", text)  # pdfLaTeX takes no accent as a character of its own.
    escaped = "".join(_LATEX.get(c, c) for c in _CONTROLS.sub(" ", text).strip())
    return re.sub(r"-(?=-)", "-{}", escaped)  # Or two hyphens would become a dash.


def _in_brackets(aside: str) -> str:
    return aside and f" ({aside})"


def markdown(tables: Iterable[Table]) -> str:
    def cell(found: Cell) -> str:
        text = _as_markdown(found.text)
        return (
            (f"**{text}**" if found.bold else text)
            + found.mark
            + _in_brackets(_as_markdown(found.aside))
        )

    blocks = []
    for title, header, rows, note, labels, spans, _ in tables:
        above = [""] * labels + [f"{text}: " for text, width in spans for _ in range(width)]
        heads = ["".join(pair) for pair in itertools.zip_longest(above, header, fillvalue="")]
        lines = [[*map(_as_markdown, heads)], [":--"] * labels + ["--:"] * (len(header) - labels)]
        lines += [[*map(cell, row)] for row in rows]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        blocks += [f"### {_as_markdown(title)}", body, _as_markdown(note)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _latex_spans(labels: int, spans: Sequence[tuple[str, int]]) -> list[str]:
    heads = [rf"\multicolumn{{{width}}}{{c}}{{{_as_latex(text)}}}" for text, width in spans]
    ends = itertools.accumulate((width for _, width in spans), initial=labels)
    rules = [rf"\cmidrule(lr){{{before + 1}-{last}}}" for before, last in itertools.pairwise(ends)]
    return [" & ".join([""] * labels + heads) + r" \\", "".join(rules)] if spans else []


def _caption(title: str, note: str, label: str) -> str:
    """The title alone goes into a list of tables or figures."""
    short, slug = _as_latex(title), re.sub("[^a-z0-9:]+", "-", label.lower())
    return rf"\caption[{{{short}}}]{{{_as_latex(f'{title}. {note}')}}}\label{{{slug}}}"


def latex_figures(plates: Iterable[Plate], study: str, is_wide: bool) -> str:
    """A wide one spans both columns of a page that has two."""
    lines, kind = (
        [r"% Needs \usepackage{graphicx}, and this folder in \graphicspath."],
        "figure*" if is_wide else "figure",
    )
    for name, title, caption in plates:
        lines += [
            "",
            rf"\begin{{{kind}}}[tbp]",
            r"\centering",
            rf"{_NO_WIDER}{{\includegraphics{{{name}.pdf}}}}",
            _caption(title, caption, f"fig:{study}-{name}"),
            rf"\end{{{kind}}}",
        ]
    return "\n".join(lines) + "\n"


def latex(tables: Iterable[Table], name: str = "results") -> str:
    """The tables are labelled tab:NAME-1, tab:NAME-2 and so on."""

    def cell(found: Cell) -> str:
        text = _as_latex(found.text)
        mark = rf"\rlap{{\textsuperscript{{{_as_latex(found.mark)}}}}}" if found.mark else ""
        aside = found.aside and rf"\enspace{{\scriptsize({_as_latex(found.aside)})}}"
        return (rf"\textbf{{{text}}}" if found.bold else text) + mark + aside

    lines = [r"% Needs \usepackage{booktabs,graphicx}."]
    for number, (title, header, rows, note, labels, spans, breaks) in enumerate(tables, 1):
        body = [" & ".join(map(cell, row)) + r" \\" for row in rows]
        texts = [header, *([found.text + found.aside for found in row] for row in rows)]
        letters = sum(max(map(len, column)) + 2 for column in zip(*texts, strict=True))
        kind = "table*" if letters > _COLUMN_LETTERS else "table"
        for row in reversed(breaks):
            body.insert(row, r"\midrule")
        lines += [
            "",
            rf"\begin{{{kind}}}[htbp]",
            r"\centering\small\setlength{\belowcaptionskip}{6pt}",
            _caption(title, note, f"tab:{name}-{number}"),
            _NO_WIDER + "{%",
            rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}",
            r"\toprule",
            *_latex_spans(labels, spans),
            " & ".join(map(_as_latex, header)) + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\end{{{kind}}}",
            *[r"\clearpage"] * (number % _FLOATS == 0),
        ]
    return "\n".join(lines) + "\n"
