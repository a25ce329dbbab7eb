"""The README, the manual's examples and the notebooks run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "vignettes").glob("*.ipynb"))


def run_examples(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    exec(code, {"__name__": "example"})


def test_the_readme_shows_what_its_example_prints(capsys):
    run_examples(PAGES[0])
    sentence = re.search(r"At least .*?confidence", " ".join(capsys.readouterr().out.split()))
    assert sentence.group() in " ".join(PAGES[0].read_text("utf-8").replace(">", "").split())


def test_the_design_examples_find_their_half(capsys):
    run_examples(ROOT / "vignettes" / "designs.md")
    bounds = re.findall(r"(0\.\d+) +1\.0", capsys.readouterr().out)
    assert len(bounds) == 2
    assert all(0.3 < float(bound) < 0.55 for bound in bounds)


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda path: path.name)
def test_links(page):
    targets = re.findall(r"\]\(([\w./-]+\.(?:md|ipynb))[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run(path, request, monkeypatch, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    if "cai" in path.name:
        monkeypatch.setenv("CAI_FOLDER", str(request.getfixturevalue("real_data") / "cai"))
    monkeypatch.delenv("MPLBACKEND")
    stored, fresh = nbformat.read(path, 4), nbformat.read(path, 4)
    nbclient.NotebookClient(fresh, resources={"metadata": {"path": tmp_path}}).execute()

    def shown(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return [output.data["text/plain"] for output in outputs if "data" in output]

    def findings(notebook):
        return re.findall(
            r"At least [\d,]+ of [\d,]+|0\.291|^880$", "\n".join(shown(notebook)), re.M
        )

    assert shown(fresh)
    assert findings(fresh) == findings(stored)
