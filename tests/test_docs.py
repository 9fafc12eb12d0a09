import doctest
import inspect
import re
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import jaxdag
from jaxdag._cli import main
from tests.helpers import linear

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = jaxdag, jaxdag.pure, jaxdag.extend, jaxdag.plot


def blocks(language, *pages):
    texts = (page.read_text("utf-8") for page in pages)
    return [code for text in texts for code in re.findall(f"```{language}\n(.*?)```", text, re.S)]


def public_functions():
    """Each function and method that users can call, once."""
    things = [getattr(module, name) for module in MODULES for name in module.__all__]
    for kind in filter(inspect.isclass, list(things)):
        things += [getattr(kind, name, None) for name in dir(kind) if name[0] != "_"]
    things = (inspect.unwrap(getattr(x, "__func__", x)) for x in things if inspect.isroutine(x))
    return [x for x in dict.fromkeys(things) if inspect.isfunction(x) and "jaxdag." in x.__module__]


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks("python", p)], ids=lambda p: p.stem)
def test_a_pages_examples_run_on_their_own(page):
    scope = {}
    for code in blocks("python", page):
        exec(code, scope)
    posteriors = [x for x in scope.values() if isinstance(x, jaxdag.Posterior)]
    assert all(post.diagnostics.converged for post in posteriors)
    if page.stem == "tutorial":
        quoted = [scope["change"].mean(), *scope["change"].interval()]
        assert [x.item() for x in quoted] == pytest.approx([50, 44, 55], abs=1)


@pytest.mark.usefixtures("in_empty_folder")
def test_the_commands_and_the_knowledge_file_run_as_written():
    values = linear([[0, 0, 1], [0, 0, 1], [0, 0, 0]], 500, seed=0)
    (data := pd.DataFrame(values, columns=["rain", "sprinkler", "wet"])).to_csv("data.csv")
    commands = re.findall("^jaxdag (.*)", "".join(blocks("sh", *PAGES)), re.MULTILINE)
    assert {main(command.split()) for command in commands} == {0}
    Path("knowledge.toml").write_text(*blocks("toml", *PAGES))
    trial = data.assign(condition=["hose", "dry"] * 250)
    assert jaxdag.fit(trial, **jaxdag.read_knowledge("knowledge.toml")).median_graph()[0, 2]


@pytest.mark.usefixtures("in_empty_folder")
def test_the_docstrings_examples_give_what_they_show():
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner()
    for function in public_functions():
        text, name = inspect.getdoc(function), function.__qualname__
        runner.run(parser.get_doctest(text, {"jaxdag": jaxdag}, name, None, None))
    assert (runner.failures, runner.tries > 30) == (0, True)


@pytest.mark.parametrize("function", public_functions(), ids=lambda function: function.__qualname__)
def test_the_arguments_and_the_result_are_documented(function):
    """A docstring may leave the arguments that it shares to that of another function."""
    text, signature = inspect.getdoc(function), inspect.signature(function)
    others = re.findall(r"(?:as\s+in|those\s+of|See)\s+`(?:\w+\.)?(\w+)`", text)
    texts = [text, *(inspect.getdoc(x) for x in public_functions() if x.__name__ in others)]
    described = re.findall(r"^    (\w+):", "\n".join(texts), re.MULTILINE)
    arguments = signature.parameters.keys() - {"self", "cls"}
    assert arguments <= set(described)
    assert "Returns:" in text or not arguments or signature.return_annotation is None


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


def test_every_public_name_is_listed():
    for module in MODULES:
        assert {name for name in dir(module) if name[0] != "_"} == set(module.__all__)
    assert all(f"`{name}`" in (ROOT / "docs" / "api.md").read_text() for name in jaxdag.__all__)
