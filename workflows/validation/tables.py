"""The tables of the manual, which stand between comments that name them."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
MEV = 27211.386
EV_PER_ANGSTROM = 51.42207
GPA = 29421.02


def write_row(name, header, row):
    """Print a row, and put it into its table in place of the one with the same first entry."""
    line = _line(row)
    print(line, flush=True)
    pattern = re.compile(rf"(<!-- table {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("evidence/*.md"):
        text = page.read_text("utf-8")
        if found := pattern.search(text):
            rows = {old.split("|")[1].strip(): old for old in found[2].strip().splitlines()[2:]}
            lines = [_line(header), "|---" * len(header) + "|", *(rows | {row[0]: line}).values()]
            table = "\n" + "\n".join(lines) + "\n\n"
            page.write_text(text[: found.end(1)] + table + text[found.start(3) :], "utf-8")


def signed(value, digits=1):
    return f"{round(value, digits) + 0.0:+.{digits}f}".replace("-", "−")


def _line(entries):
    return "| " + " | ".join(map(str, entries)) + " |"
