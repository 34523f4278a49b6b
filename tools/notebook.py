"""Edit a chapter as MyST text, and run it.

python tools/notebook.py draft NAME     chapters/NAME.ipynb -> .drafts/NAME.md
python tools/notebook.py save NAME      the draft -> the notebook, without outputs
python tools/notebook.py run NAME       execute it into _build/executed/, with its checks
python tools/notebook.py rewrite NAME   execute it in full and rewrite its saved tables
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
import papermill

from spillover.atomic import write_atomically

ROOT = Path(__file__).resolve().parents[1]
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def draft(notebook: Path, text: Path) -> None:
    text.parent.mkdir(exist_ok=True)
    write_atomically(text, jupytext.writes(jupytext.read(notebook), fmt="md:myst"))


def save(notebook: Path, text: Path) -> None:
    content = jupytext.read(text, fmt="md:myst")
    content.metadata = nbformat.from_dict(METADATA)
    for number, cell in enumerate(content.cells):
        # Stable ids keep diffs small.
        cell.id = f"cell-{number}"
    write_atomically(notebook, nbformat.writes(content) + "\n")
    subprocess.run([sys.executable, "-m", "ruff", "format", "--quiet", notebook], check=True)


def run(notebook: Path) -> None:
    executed = ROOT / "_build" / "executed"
    executed.mkdir(parents=True, exist_ok=True)
    papermill.execute_notebook(
        notebook, executed / notebook.name, cwd=notebook.parent, stderr_file=sys.stderr
    )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("action", choices=["draft", "save", "run", "rewrite"])
    parser.add_argument("names", nargs="+")
    arguments = parser.parse_args()
    if arguments.action == "rewrite":
        os.environ["SPILLOVER_REWRITE"] = "1"
    for name in (Path(given).stem for given in arguments.names):
        notebook, text = ROOT / "chapters" / f"{name}.ipynb", ROOT / ".drafts" / f"{name}.md"
        if arguments.action == "draft":
            draft(notebook, text)
        elif arguments.action == "save":
            save(notebook, text)
        else:
            run(notebook)


if __name__ == "__main__":
    main()
