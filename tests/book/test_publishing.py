"""The launch buttons follow the repository's address, on a book of one small chapter."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
import yaml
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from sphinx.errors import ConfigError

from publishing import launch_links, repository

ROOT = Path(__file__).resolve().parents[2]
PLACEHOLDER = "https://github.example.org/owner/name"


@pytest.mark.parametrize("address", ["", PLACEHOLDER])
def test_buttons_appear_only_once_an_address_is_set(tmp_path, address):
    for folder in ("tools", "book/_static"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "book" / "references.bib", tmp_path / "book")
    config = yaml.safe_load((ROOT / "_config.yml").read_text())
    config["repository"]["url"] = address
    (tmp_path / "_config.yml").write_text(yaml.safe_dump(config))
    (tmp_path / "_toc.yml").write_text("format: jb-book\nroot: chapters/01_small\n")
    (tmp_path / "chapters").mkdir()
    chapter = new_notebook(
        cells=[new_markdown_cell("(top)=\n# Small"), new_code_cell("6 * 7")],
        metadata=nbformat.read(ROOT / "chapters" / "00_primer.ipynb", 4).metadata,
    )
    nbformat.write(chapter, tmp_path / "chapters" / "01_small.ipynb")

    command = [Path(sys.executable).with_name("jupyter-book"), "build", "-qq", "-W", tmp_path]
    subprocess.run(command, env=os.environ | {"BOOK_REPOSITORY": ""}, check=True)

    site = tmp_path / "_build" / "html"
    page = (site / "chapters" / "01_small.html").read_text(encoding="utf-8")
    download = nbformat.read(site / "_sources" / "chapters" / "01_small.ipynb", 4)
    binder = "/v2/gh/owner/name/main?urlpath=lab/tree/chapters/01_small.ipynb"
    colab = "/github/owner/name/blob/gh-pages/_sources/chapters/01_small.ipynb"
    installs = f"git+{PLACEHOLDER}" in download.cells[1].source
    assert [binder in page, colab in page, "Launch on" in page, installs] == [bool(address)] * 4
    assert download.cells[0].source == "# Small"
    assert download.cells[-1].outputs[0].data["text/plain"] == "42"


def test_other_hosts_get_binder_alone():
    links = launch_links("https://example.org/owner/name", "main", "a.ipynb")
    assert list(links) == ["Binder"]
    assert "/v2/git/https%3A%2F%2Fexample.org%2Fowner%2Fname/main?" in links["Binder"]


def test_the_environment_sets_the_address_and_a_bad_one_is_refused(monkeypatch):
    config = SimpleNamespace(html_theme_options={})
    monkeypatch.setenv("BOOK_REPOSITORY", f"{PLACEHOLDER}.git")
    assert repository(config) == PLACEHOLDER
    monkeypatch.setenv("BOOK_REPOSITORY", "owner/name")
    with pytest.raises(ConfigError, match="HOST/OWNER/NAME"):
        repository(config)
