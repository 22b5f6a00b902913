"""The runnable parts of a page of the manual.

Blocks marked `sh` and `python` run, in order, in a scratch folder. A `toml` block whose first line
names a file is saved under that name. Blocks marked `console` or `text` are only shown.
"""

import re
import shlex
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def script_of(page, folder):
    """Lay out `folder` as a checkout, and return the command that runs the page there."""
    for name in ("workflows", "cluster"):
        shutil.copytree(ROOT / name, folder / name)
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
