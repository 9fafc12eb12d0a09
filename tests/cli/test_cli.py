import errno
import io
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxdag
from jaxdag._cli import _parse, main
from tests.helpers import before_chunks, clinic, gaussian

ROOT = Path(__file__).parents[2]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(gaussian(5, 30, seed=0), columns=list("abcde")).to_csv(
        tmp_path / "t.csv", index=False
    )
    return str(tmp_path / "t.csv")


def quickly(line):
    """Without the figures, which take longer than the fit."""
    return main([*shlex.split(line), "--figures", "none"])


def test_fit_writes_what_the_library_gives(table, tmp_path):
    out = tmp_path / "new" / "results"
    flags = (
        "--seed 3 --prior uniform --max-parents 2 --forbid a b --require e d --tier c --tier a b"
    )
    assert main(["fit", table, "--out", str(out), *flags.split()]) == 0
    expected = jaxdag.fit(
        table,
        key=3,
        prior="uniform",
        max_parents=2,
        forbidden=[("a", "b")],
        required=[("e", "d")],
        tiers=[["c"], ["a", "b"]],
    )
    pd.testing.assert_frame_equal(pd.read_csv(out / "edges.csv"), expected.edges(), atol=1e-6)
    assert (jaxdag.load(out / "result.jaxdag").dags() == expected.dags()).all()
    assert (out / "graph.dot").read_text() == expected.to_dot()
    for name in "graph", "heatmap", "convergence":
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_results_are_replaced_only_when_asked(table, tmp_path, capsys):
    (edges := tmp_path / "edges.csv").write_text("mine")
    assert quickly("fit t.csv --out .") == 2
    assert "--force" in capsys.readouterr().err
    assert quickly("fit edges.csv --out . --force") == 2
    assert edges.read_text() == "mine"
    assert quickly("fit t.csv --out . --force") == 0
    assert edges.read_text().startswith("parent,child,probability,mcse")
    Path("effects.csv").write_text("of the earlier result")
    assert quickly("map t.csv --out . --force --drop e") == 0
    assert not Path("effects.csv").exists()
    assert "Command: jaxdag map t.csv --out . --force --drop e" in Path("summary.txt").read_text()


def test_with_no_folder_each_run_gets_a_new_one(table, capsys):
    assert (quickly("fit t.csv"), quickly("map t.csv")) == (0, 0)
    assert capsys.readouterr().out.endswith(" in t-results-2.\n")
    post, best = (jaxdag.load(f"{folder}/result.jaxdag") for folder in ("t-results", "t-results-2"))
    assert best.log_score == pytest.approx(post.best_dag().log_score)
    assert pd.read_csv("t-results-2/edges.csv").equals(best.edges())


def test_an_unconverged_result_is_written_and_flagged(table, capsys):
    assert quickly("fit t.csv --out r --method levels --tolerance 1e-5 --max-seconds 0.1") == 3
    assert "max_seconds" in capsys.readouterr().err
    assert Path("r/summary.txt").read_text().startswith("NOT CONVERGED")
    assert main(["effects", "r", "--cause", "a"]) == 3
    assert capsys.readouterr().out.startswith("NOT CONVERGED")


def test_an_interrupted_run_is_written_and_goes_on(table, monkeypatch):
    line = "fit t.csv --out r --method levels --checkpoint r/run --force"
    with monkeypatch.context() as patch:
        before_chunks(patch, lambda state: interrupt_at(state, 20))
        assert quickly(line) == 130
    assert not jaxdag.load("r/result.jaxdag").diagnostics.converged
    assert quickly(line) == 0
    assert (
        jaxdag.load("r/result.jaxdag").dags() == jaxdag.fit(table, method="levels").dags()
    ).all()


def interrupt_at(state, chunk):
    if state.sweeps == 32 * chunk:
        signal.raise_signal(signal.SIGINT)


def test_on_a_full_disk_the_summary_is_still_shown(table, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert quickly("fit t.csv --out r") == 1
    shown = capsys.readouterr()
    assert shown.out.startswith("Exact")
    assert re.fullmatch(r"jaxdag: Cannot write to .*: No space left on device.\n", shown.err)
    assert not os.listdir("r")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("fitt t.csv", "invalid choice"),
        ("fit", "FILE"),
        ("fit absent.csv", "Cannot read"),
        ("fit t.csv --out t.csv", "Cannot write"),
        ("fit t.csv --max-parent 2", "Did you mean '--max-parents'"),
        ("fit t.csv --tolerance small", "--tolerance"),
        ("fit t.csv --drop A", "Did you mean 'a'"),
        ("fit t.csv --weights a", "not negative"),
        ("fit t.csv --knowledge t.csv", "not valid TOML"),
        ("fit t.csv --out r --checkpoint r/result.jaxdag", "would replace"),
        ("inspect t.jkl", "holds scores"),
        ("fit t.jkl --drop a", "takes no --drop"),
        ("inspect t.csv --sample-size 9 --missing 0", "takes no --missing"),
        ("ancestral t.csv --require a b", "Unknown argument"),
        ("effects t.csv", "jaxdag fit first"),
        ("effects t.csv --level 90", "below 1"),
    ],
)
def test_bad_input_gets_one_line(table, line, words, capsys):
    assert main(line.split()) == 2
    assert re.fullmatch(f"jaxdag: .*{words}.*\n", capsys.readouterr().err)
    assert os.listdir() == ["t.csv"]


@pytest.mark.parametrize(
    "command", ["", "demo", "inspect", "fit", "effects", "query", "predict", "map", "ancestral"]
)
def test_each_help_page_has_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    examples = re.findall(r"^  jaxdag (.*)", capsys.readouterr().out, re.MULTILINE)
    assert examples
    assert all(_parse(example.split()).command == example.split()[0] for example in examples)


def test_the_reading_flags_reach_the_reader(table, monkeypatch, capsys):
    text = "Title\n1\t2,5\t-999\t7\n2\t3,5\t5\t8\n1\t1,5\t6\t9\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    flags = "--skip-rows 1 --no-header --separator tab --decimal , --missing -999 --drop x3"
    assert main(["inspect", "-", *flags.split(), "--categorical", "x0"]) == 0
    cells = {"x0": [1, 2, 1], "x1": [2.5, 3.5, 1.5], "x2": [None, 5, 6]}
    assert capsys.readouterr().out == f"{jaxdag.read_table(cells, categorical='x0')}\n"


def test_a_covariance_matrix_gives_the_edges_of_its_rows(table):
    pd.read_csv(table).cov().to_csv("cov.csv")
    assert (quickly("fit cov.csv"), quickly("fit cov.csv --sample-size 30")) == (2, 0)
    found = jaxdag.load("cov-results/result.jaxdag").edge_probabilities()
    assert abs(found - jaxdag.fit(table).edge_probabilities()).max() < 1e-5


def test_knowledge_weights_and_conditions(table, capsys):
    data = pd.read_csv(table)
    data.assign(n=[1, 2, 3] * 10, arm=["drug", "none"] * 15).to_csv("u.csv", index=False)
    Path("k.toml").write_text(
        'tiers = [["e"], ["d"]]\nforbidden = [["a", "b"]]\n'
        '[interventions]\ncolumn = "arm"\ntargets = {drug = ["c"]}'
    )
    flags = "--knowledge k.toml --forbid b a --weights n --columns a b c d e"
    assert quickly(f"fit u.csv {flags}") == 0
    expected = jaxdag.fit(
        data,
        tiers=["e", "d"],
        forbidden=[("a", "b"), ("b", "a")],
        weights=[1, 2, 3] * 10,
        interventions={"c": [True, False] * 15},
    )
    assert jaxdag.load("u-results/result.jaxdag").log_evidence == pytest.approx(
        expected.log_evidence
    )
    assert quickly(f"ancestral u.csv {flags}") == quickly(f"fit u.csv {flags} --tier a") == 2
    assert "cannot use interventions" in capsys.readouterr().err


def test_effects_are_those_of_the_saved_posterior(table, capsys):
    (post := jaxdag.fit(table)).save("p")
    for line, expected in {
        "--cause a b --joint --figures svg": post.effects(["a", "b"], joint=True),
        "--do a -2 --versus a 0 --outcome e --seed 1": post.do(
            {"a": -2}, "e", versus={"a": 0}, key=1
        ),
    }.items():
        assert main(f"effects p --out r --force --level 0.5 {line}".split()) == 0
        pd.testing.assert_frame_equal(
            pd.read_csv("r/effects.csv"), expected.table(0.5), check_dtype=False, atol=1e-7
        )
    assert "With a=-2, minus the same with a=0." in capsys.readouterr().out
    assert sorted(os.listdir("r")) == ["effects.csv", "effects.png", "effects.svg"]
    assert main(["effects", "p", "--cause", "a", "--do", "b", "1"]) == 2


def test_queries_and_predictions_are_those_of_the_saved_posterior(table, capsys):
    rows = clinic(100, seed=0)[["age", "treated", "grade"]]
    rows.assign(grade=rows["grade"].cat.rename_categories(list("dcba"))).to_csv(
        "c.csv", index=False
    )
    assert quickly("fit c.csv --ordinal grade=d,c,b,a --out r --tolerance 0.1") == 0
    assert "Ordinal model: grade." in capsys.readouterr().out
    post = jaxdag.load("r/result.jaxdag")
    line = "query r --outcome grade --given treated true --do age 1 --count 50 --out r"
    assert main(line.split()) == 0
    expected = post.query("grade", given={"treated": True}, do={"age": 1}, count=50).table()
    pd.testing.assert_frame_equal(pd.read_csv("r/query.csv"), expected, check_dtype=False)
    capsys.readouterr()
    assert main(["predict", "r", "c.csv", "--column", "grade", "--count", "50"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(found) == list("dcba")
    pd.testing.assert_frame_equal(found, post.predict_column("c.csv", "grade", count=50))
    assert quickly("effects r --cause treated --adjusted") == 0
    assert "adjusted for its cause's parents" in capsys.readouterr().out


def test_an_installed_wheel_runs_the_demo_and_keeps_its_compiled_code(tmp_path):
    def run(*command, **options):
        return subprocess.run(
            command, cwd=tmp_path, check=True, capture_output=True, text=True, **options
        )

    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", str(ROOT))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment |= {"PYTHONPATH": str(tmp_path / "site"), "JAX_LOG_COMPILES": "1"}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    where = run(sys.executable, "-c", "import jaxdag; print(jaxdag.__file__)", env=environment)
    assert where.stdout.startswith(str(tmp_path))
    first, second = (run("site/bin/jaxdag", "demo", env=environment) for _ in range(2))
    assert ["Compiling" in process.stderr for process in (first, second)] == [True, False]
    assert (tmp_path / "site/jaxdag/_results/report/page.js").exists()
    output = second.stdout
    right, turned, false = map(
        int, re.search(r"(\d+) have .* (\d+) the other .*: (\d+)", output).groups()
    )
    assert "\nExact" in output
    assert (right + turned, false) == (12, 0)
    assert turned <= 1


def test_a_name_that_the_terminal_cannot_show_loses_nothing(table, tmp_path, monkeypatch):
    pd.read_csv(table).add_prefix("\N{GREEK SMALL LETTER BETA}").to_csv(table, index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert quickly("fit t.csv --out .") == 0
    assert set(pd.read_csv(tmp_path / "edges.csv")["child"]) == set(pd.read_csv(table).columns)


def test_ancestral_prints_and_writes_what_the_library_gives(table, tmp_path, capsys):
    assert quickly("ancestral t.csv") == 0
    assert jaxdag.fit_ancestral(table).summary() in capsys.readouterr().out
    flags = "--start dag --bootstrap 3 --seed 2 --tier e --tier a b"
    command = ["ancestral", table, "--out", str(tmp_path / "out"), *flags.split()]
    assert (main(command), main(command)) == (0, 2)
    graph = jaxdag.fit_ancestral(table, start="dag", bootstrap=3, key=2, tiers=["e", ["a", "b"]])
    written = pd.read_csv(tmp_path / "out" / "edges.csv")
    pd.testing.assert_frame_equal(written, graph.edges(), check_dtype=False, atol=1e-6)
    marks = pd.read_csv(tmp_path / "out" / "marks.csv", index_col=0)
    assert jaxdag.MixedGraph(marks).marks.tolist() == graph.marks.tolist()
