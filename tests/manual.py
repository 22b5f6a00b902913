"""The runnable parts of a page of the manual.

Blocks marked `sh` and `python` run, in order, in a scratch folder. A `toml` block whose first line
names a file is saved under that name. Blocks marked `console` or `text` are only shown.
"""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

from command import in_process

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
PAGES = [README, ROOT / "docs/architecture.md", *sorted(ROOT.glob("docs/*/*.md"))]


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def lay_out_checkout(folder):
    for name in ("workflows", "cluster"):
        shutil.copytree(ROOT / name, folder / name)


def needs_a_shell(page):
    """Whether the page has more than plain `stdask` commands, or they start workers."""
    lines = [line for kind, text in blocks(page) if kind == "sh" for line in text.splitlines()]
    plain = r"stdask (?!.*--(workers|mpi))[\w ,./:=-]+"
    return not all(re.fullmatch(plain, line) for line in lines)


def run_in_process(page, folder):
    """Run a page without importing the libraries anew for each line. Nothing may go to stderr."""
    lay_out_checkout(folder)
    with chdir(folder):
        for kind, text in blocks(page):
            if kind == "sh":
                for line in text.splitlines():
                    assert in_process(*line.split()[1:]).stderr == ""
            elif kind == "python":
                Path("block.py").write_text(text, encoding="utf-8")
                if "__main__" in text:  # its workers import it again
                    subprocess.run([sys.executable, "block.py"], check=True)
                else:
                    runpy.run_path("block.py")
            elif kind == "toml" and (name := re.match(r"# (\S+\.toml)\n", text)):
                Path(name[1]).write_text(text, encoding="utf-8")


def draw_figure(number, folder):
    """Run the script of one of the paper's figures, in its small version."""
    script = ROOT / f"workflows/paper/figure{number}.py"
    with (
        patch.object(sys, "argv", [str(script), "--small", "--output", str(folder)]),
        patch.object(sys, "path", [str(script.parent), *sys.path]),
    ):
        runpy.run_path(str(script), run_name="__main__")


def script_of(page, folder):
    """Lay out `folder` as a checkout, and return the command that runs the page there."""
    lay_out_checkout(folder)
    lines = [
        f"cd {shlex.quote(str(folder))}",
        f"PATH={shlex.quote(str(Path(sys.executable).parent))}:$PATH",
    ]
    for kind, text in blocks(page):
        if kind == "sh":
            lines.append(text)
        elif kind == "python":
            lines.append(f"cat > block.py <<'END'\n{text}END\npython block.py")
        elif kind == "toml" and (name := re.match(r"# (\S+\.toml)\n", text)):
            lines.append(f"cat > {name[1]} <<'END'\n{text}END")
    (folder / "page.sh").write_text("\n".join(lines), encoding="utf-8")
    return ["bash", "-e", "-o", "pipefail", str(folder / "page.sh")]
