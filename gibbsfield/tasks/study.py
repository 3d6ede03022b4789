"""Run a study, and write its page, figure and tables."""

import re
from html import escape

from gibbsfield import formats, plots
from gibbsfield.formats.source import PathLike
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.plots.study_figure import findings_figure
from mrf import checks
from mrf.runtime.executors import Executor
from validation.studies import STUDIES, Findings
from validation.table import cell_text

_STYLE = (
    "body{font:16px/1.5 sans-serif;max-width:60em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "table{border-collapse:collapse}td,th{border:1px solid #ccc;padding:.2em .6em;text-align:left}"
)
_MOST_ROWS_SHOWN = 40  # about a screenful; the CSV file has the rest


def _file_name(text: str) -> str:
    return re.sub(r"\W+", "-", text.lower()).strip("-")[:80] or "study"


def _html_table(rows: list[list[str]]) -> str:
    cells = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    return "<table>\n" + "".join(f"<tr>{row}</tr>\n" for row in cells) + "</table>"


def _page(findings: Findings, name: str) -> str:
    title = escape(findings.title)
    parts = [
        f'<!doctype html>\n<meta charset="utf-8">\n<title>{title}</title>\n<style>{_STYLE}</style>',
        f"<h1>{title}</h1>\n<p>{escape(findings.about)}</p>",
    ]
    if findings.figure:
        parts.append(f'<img src="{name}.png" alt="{title}">')
    if findings.claims:
        rows = [
            [c.said, c.measured, "It holds." if c.holds else "It does not hold."]
            for c in findings.claims
        ]
        parts += [
            "<h2>Claims</h2>",
            _html_table([["The claim", "Our measurement", "Verdict"], *rows]),
        ]
    for label, table in findings.tables.items():
        parts.append(f'<h2><a href="{name}-{_file_name(label)}.csv">{escape(label)}</a></h2>')
        if len(table) <= _MOST_ROWS_SHOWN:
            rows = [[cell_text(value) for value in row.values()] for row in table.rows]
            parts.append(
                _html_table([[column.replace("_", " ") for column in table.columns], *rows])
            )
    return "\n".join(parts) + "\n"


def study(
    subject: str | Findings, folder: PathLike, *, rng: int = 0, executor: Executor | None = None
) -> Findings:
    """Write `NAME.html`, `NAME.png` and a CSV file for each table into a folder.

    Parameters
    ----------
    subject : str or Findings
        One of `validation.studies.STUDIES`, which is then run; or your own findings, from
        `validation.studies.filter_study` perhaps, whose files are named after their title.
    folder : path
        It is made if need be. Other files in it are left alone.
    rng : int
        The seed of a named study.
    executor : optional
        A `concurrent.futures` executor or Dask client, for the points of a named study's grid.

    Returns
    -------
    Findings
        The claims, the tables and the figure that were written.

    Raises
    ------
    InputError
        If there is no study of that name, or the folder cannot be written.
    """
    with staged_outputs() as stage:
        staged = stage.folder(folder)
        if isinstance(subject, Findings):
            name, findings = _file_name(subject.title), subject
        else:
            name = checks.choice("the study", subject, STUDIES)
            findings = STUDIES[name](checks.count("rng", rng, 0), executor)
        if findings.figure:
            plots.save(findings_figure(findings), staged / f"{name}.png", dpi=100)
        for label, table in findings.tables.items():
            formats.write_table(staged / f"{name}-{_file_name(label)}.csv", table.columns)
        (staged / f"{name}.html").write_text(_page(findings, name), encoding="utf-8")
    return findings
