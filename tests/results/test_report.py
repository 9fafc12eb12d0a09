"""The HTML report, as text and in a real browser."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import jaxdag
from jaxdag._results.report import page as pages
from tests.helpers import SMALL, gaussian, linear

HOSTILE = "</script><img src=x onerror=window.hit=1>", "<!-- {{ 7 * 7 }} &amp; \"'"
NAMES = ["rain", "hose", "wet", "slips", "alone", *HOSTILE]


@pytest.fixture(scope="module")
def data():
    weights = np.zeros((7, 7))
    weights[[0, 1, 2, 5], [2, 2, 3, 6]] = 1, 0.8, -2, 1
    return pd.DataFrame(linear(weights, 400, seed=0), columns=NAMES)


@pytest.fixture(scope="module")
def post(data):
    return jaxdag.fit(data)


@pytest.fixture(scope="module")
def browser():
    names = filter(
        None, [os.environ.get("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"]
    )
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is missing")
    with sync_playwright() as playwright:
        # No name resolves, so neither the page nor the browser can reach any host.
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic", "--disable-gpu"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def opened(browser, tmp_path):
    tab, faults = browser.new_page(offline=True), []
    tab.on("pageerror", faults.append)
    tab.on("request", lambda request: request.url.startswith("file:") or faults.append(request))

    def open_(result, **options):
        result.report(tmp_path / "report.html", **options)
        tab.goto((tmp_path / "report.html").as_uri())
        return tab

    yield open_
    tab.close()
    assert not faults


def drawn(tab):
    return set(tab.locator(".node title").all_text_contents()), tab.locator("#shapes .link").count()


def column(tab, section, place):
    return tab.locator(f"#{section} tbody td:nth-child({place})").all_text_contents()


def text_of(result, tmp_path, **options):
    result.report(tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text("utf-8")


def test_the_graph_follows_the_threshold_and_names_stay_text(opened, post):
    tab, links = opened(post), np.triu((edges := np.array(post.edge_probabilities())) + edges.T)
    assert drawn(tab) == (set(NAMES) - {"alone"}, 4)
    assert "alone" in tab.inner_text("#unlinked")
    tab.fill("#threshold", "0.05")
    assert drawn(tab)[1] == (links > 0.05).sum() > 4
    assert set(HOSTILE) <= {*column(tab, "edges", 1), *column(tab, "edges", 2)}
    tab.fill("#search", HOSTILE[0])
    assert tab.inner_text("#details h3 >> nth=0") == f"Likely parents of {HOSTILE[0]}"
    assert (tab.evaluate("window.hit"), tab.locator("img").count()) == (None, 0)


def test_a_click_shows_the_neighbourhood_its_parents_and_the_effects(opened, post):
    tab = opened(post)
    tab.click(".node:has-text('slips')")
    assert drawn(tab) == ({"wet", "slips"}, 1)
    assert tab.inner_text("#parents").startswith(f"wet ({post.edge_probabilities()[2, 3]:.2f})")
    effects = dict(
        zip(column(tab, "details", 1), map(float, column(tab, "details", 3)), strict=True)
    )
    assert [effects[cause] for cause in NAMES[:3]] == pytest.approx([-2, -1.6, -2], abs=0.25)
    assert set(column(tab, "details", 2)) == {"slips"}
    ends = zip(column(tab, "edges", 1), column(tab, "edges", 2), strict=True)
    assert all("slips" in pair for pair in ends)
    tab.click("#whole")
    assert drawn(tab)[1] == 4


def test_a_search_marks_its_matches_and_enter_takes_the_first(opened, post):
    tab = opened(post)
    tab.fill("#search", "WE")
    assert tab.locator(".matched title").all_text_contents() == ["wet"]
    tab.press("#search", "Enter")
    assert drawn(tab) == ({"rain", "hose", "wet", "slips"}, 3)


def test_tables_sort_by_number_and_by_text(opened, post):
    tab = opened(post)
    for descending in True, False:
        tab.click("#effects th:nth-child(3)")
        values = list(map(float, column(tab, "effects", 3)))
        assert values == sorted(values, reverse=descending)
    tab.click("#columns th:nth-child(1)")
    assert column(tab, "columns", 1)[2:] == sorted(NAMES[:5])


def test_no_two_boxes_overlap_and_it_prints(opened):
    tab = opened(jaxdag.fit(gaussian(12, 60, seed=0)))
    tab.fill("#threshold", "0.05")
    boxes = np.array(
        [list(rect.bounding_box().values()) for rect in tab.locator(".node rect").all()]
    )
    starts, ends = boxes[:, :2], boxes[:, :2] + boxes[:, 2:]
    assert (
        ((starts[:, None] < ends) & (starts < ends[:, None])).all(axis=2).sum() == len(boxes) == 12
    )
    tab.emulate_media(media="print")
    assert tab.is_hidden(".controls")
    assert tab.pdf().startswith(b"%PDF")


def test_a_graph_with_hidden_causes_has_its_marks(opened):
    weights = np.zeros((5, 5))
    weights[[0, 1, 4, 4], [2, 3, 2, 3]] = 1
    table = pd.DataFrame(linear(weights, 2000, seed=0)[:, :4], columns=list("abcd"))
    tab = opened(jaxdag.fit_ancestral(table, bootstrap=3))
    assert "hidden common cause: c and d" in tab.inner_text("#found")
    assert tab.locator("#shapes .confounded").count() == 1
    assert tab.inner_text("#call pre").strip() == "jaxdag.fit_ancestral(data, bootstrap=3)"
    tab.click(".node:has-text('a')")
    assert drawn(tab) == ({"a", "c"}, 1)


def test_it_leads_with_what_cannot_be_trusted(tmp_path):
    x = np.random.default_rng(0).normal(size=(500, 4))
    x[:, 1] = np.exp(x[:, 0] + 0.3 * x[:, 1])
    with pytest.warns(jaxdag.ConvergenceWarning):
        post = jaxdag.fit(x, method=SMALL, sweeps=1, tolerance=0.001)
    lead = text_of(post, tmp_path).partition('id="graph"')[0]
    assert re.findall('class="bad"><strong>(.*?)<', lead) == [
        "The computation has NOT converged.",
        "The model fits poorly.",
    ]


def test_the_call_repeats_the_fit_and_shows_no_rows(data, tmp_path):
    data, weights = data.assign(id=[f"patient{row}" for row in range(400)]), [3.0] * 400
    table = jaxdag.read_table(data.to_dict("list"), drop="alone")
    settings = {"score": jaxdag.BGe(alpha_mu=2.0), "tiers": [["rain"], ["wet"]], "key": 5}
    with pytest.warns(jaxdag.DataWarning, match="identifier"):
        jaxdag.fit(table, weights=weights, max_seconds=np.inf, **settings).save(tmp_path / "saved")
    post = jaxdag.load(tmp_path / "saved")
    with pytest.warns(jaxdag.DataWarning, match="identifier"):
        again = eval(post._provenance.call, {"jaxdag": jaxdag, "source": data, "weights": weights})
    np.testing.assert_array_equal(again.dags(), post.dags())
    text = text_of(post, tmp_path, check=post.check(data))
    assert "These columns were left out: alone, id." in text
    assert "The model passes its checks" in text
    assert not re.search(f"patient|3.0, 3.0|{data['rain'][0]:.4f}"[:-1], text)


def test_long_tables_keep_their_likeliest_rows(post, tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "MOST_ROWS", 4)
    edges = text_of(post, tmp_path).partition('<section id="edges"')[2].partition("</table>")[0]
    assert re.findall(r"</td><td class=number>([\d.]+)</td>.*", edges) == ["1.00"] * 4


@pytest.mark.parametrize("name", ["exact", "sampled", "mixed", "ancestral"])
def test_a_result_of_the_first_release_has_a_report(name, tmp_path):
    result = jaxdag.load(Path(__file__).parents[1] / "format1" / f"{name}.jaxdag")
    assert "The call was not recorded" in text_of(result, tmp_path)


def test_chosen_effects_are_listed_and_other_things_are_refused(post, data, tmp_path):
    text = text_of(post, tmp_path, effects=post.effects("alone", "wet"))
    assert text.partition('<section id="effects"')[2].partition("</table>")[0].count("<tr d") == 1
    with pytest.raises(jaxdag.InputError, match=r"post.check\(...\)"):
        post.report(tmp_path / "other.html", check=data)
    with pytest.raises(jaxdag.InputError, match="folder that exists"):
        post.report(tmp_path / "absent" / "report.html")
    assert "has no parameters" in text_of(jaxdag.fit(data, score="bic"), tmp_path)


def test_answers_come_before_the_graph_and_stay_whole(opened, post, data, tmp_path):
    curve = post.dose_response(NAMES[0], "wet", doses=[0, 1, 2])
    tab = opened(post, answers={"<b>How wet?</b>": curve})
    tab.fill("#search", "alone")
    assert tab.locator("#found + #answer-1 h2").text_content() == "<b>How wet?</b>"
    shown = [list(map(float, column(tab, "answer-1", place))) for place in (1, 3, 4, 5)]
    np.testing.assert_allclose(shown, curve.table()[["dose", "mean", "lower", "upper"]].T, 1e-3)
    heights = [xy.split(",")[1] for xy in tab.get_attribute("polyline", "points").split()]
    assert np.corrcoef(np.float64(heights), curve.mean()[:, 0])[0, 1] < -0.999
    assert ">adjusted<" in text_of(
        post, tmp_path, answers={"adjusted": post.effects(adjusted=True)}
    )
    foreign = jaxdag.fit(data.add_suffix("2")).do({"alone2": 1}, "wet2")
    for wrong in curve, {"rows": post.counterfactual(data[:2], do={"alone": 0})}, {"x": foreign}:
        with pytest.raises(jaxdag.InputError, match="answers"):
            post.report(tmp_path / "other.html", answers=wrong)
