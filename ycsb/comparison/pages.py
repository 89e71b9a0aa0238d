"""Putting tables and the plot into the manual."""

import re
import subprocess
from statistics import median

from .measures import INSERT, MIXED, MIXED_16, READ, SHALLOW, UPDATE
from .sections import Column
from .servers import ROOT

PAGE = ROOT / "docs/benchmarks.md"
PLOT = ROOT / "docs/throughput.svg"
PLOTTED = (INSERT, READ, MIXED, UPDATE, MIXED_16, SHALLOW)
COLOURS = ("#2a6fb0", "#7fb2dd", "#d98a2b")


def has_table(section: str) -> bool:
    return f"<!-- {section} -->\n" in PAGE.read_text()


def write_table(section: str, table: str) -> None:
    """Replaces the table that follows the comment `<!-- section -->`."""
    mark = f"<!-- {section} -->\n"
    text, count = re.subn(rf"{mark}(\|.*\n)*", lambda _: mark + table, PAGE.read_text())
    if count != 1:
        raise SystemExit(f"{PAGE} needs the line {mark.strip()} once")
    PAGE.write_text(text)


def write_plot(columns: dict[str, Column]) -> None:
    def figures(column: Column, workload: str) -> str:
        ratios = column[workload][0].ratios
        return f"{median(ratios):.2f} {min(ratios):.2f} {max(ratios):.2f}"

    rows = [f'"{name}" ' + " ".join(figures(column, name) for column in columns.values()) for name in PLOTTED]
    bars = [
        f"$ratios using {2 + 3 * place}:{3 + 3 * place}:{4 + 3 * place}:xtic(1)"
        f" title '{name.replace('`', '')}' linecolor '{colour}'"
        for place, (name, colour) in enumerate(zip(columns, COLOURS, strict=True))
    ]
    script = [
        "$ratios << END",
        *rows,
        "END",
        "set terminal svg size 900,360 font 'sans,13' background 'white'",
        "set style data histogram; set style histogram errorbars gap 1 linewidth 1; set style fill solid border -1",
        "set border 3; set tics nomirror; set xtics scale 0; set grid ytics; set yrange [0:*]",
        f"set xrange [-0.6:{len(PLOTTED) - 0.4}]; set xtics font 'sans,11'",
        "set ylabel 'throughput over Redis Cluster'; set format y '%gx'",
        f"plot {', '.join(bars)}, 1 title 'Redis Cluster' linecolor 'black' dashtype 2",
    ]
    drawn = subprocess.run(["gnuplot"], input="\n".join(script), check=True, stdout=subprocess.PIPE, text=True)
    PLOT.write_text(drawn.stdout)
