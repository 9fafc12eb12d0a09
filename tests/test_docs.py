import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxdag
from docs import api
from jaxdag._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = f"```{language}\n(.*?)```"
    return [
        code for page in PAGES for code in re.findall(pattern, page.read_text("utf-8"), re.DOTALL)
    ]


def test_the_examples_run_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in blocks("python"):
        exec(code, scope)
    assert scope["both"] > 0.9
    assert scope["post"].diagnostics.converged
    scope["data"].to_csv("data.csv", index=False)
    commands = re.findall("^jaxdag (.*)", "".join(blocks("sh")), re.MULTILINE)
    assert {main(command.split()) for command in commands} == {0}
    Path("knowledge.toml").write_text(*blocks("toml"))
    trial = scope["data"].assign(condition=["hose", "dry"] * 250)
    assert jaxdag.fit(trial, **jaxdag.read_knowledge("knowledge.toml")).median_graph()[0, 2]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run_and_show_each_figure_once(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        figures = sum("image/png" in output.get("data", {}) for output in outputs)
        assert figures == (
            cell.cell_type == "code" and bool(re.search(r"plot\.|plt\.", cell.source))
        )
        assert not any(
            re.search("(Data|Convergence|Candidate)Warn", output.get("text", ""))
            for output in outputs
        )


def test_every_link_leads_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                headings = re.findall("^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                anchors = [
                    re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings
                ]
                assert anchor in anchors, (page, name, anchor)


def test_every_public_name_is_documented():
    public = {name for name in dir(jaxdag) if not name.startswith("_")}
    assert public == set(jaxdag.__all__)
    assert all(f"`{name}`" in (ROOT / "docs" / "usage.md").read_text() for name in public)


def test_the_api_reference_is_up_to_date():
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == api.page(), "Run python docs/api.py."


def test_the_subpackages_are_documented():
    for module, page in (
        (jaxdag.pure, "pure.md"),
        (jaxdag.plot, "figures.md"),
        (jaxdag.extend, "extending.md"),
    ):
        text = (ROOT / "docs" / page).read_text("utf-8")
        assert {name for name in dir(module) if name[0] != "_"} == set(module.__all__)
        assert all(re.search(f"[`.]{name}[`(]", text) for name in module.__all__)
