"""The report in the real Chromium."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from support.chromium_driver import Browser
from support.invented_results import invented_results, without

from geocarbon.outputs import report
from geocarbon.outputs.report import write_report
from geocarbon.outputs.report.stand_data import pack
from geocarbon.outputs.stand_view import StandView
from geocarbon.quantities import POOLS

NAMES = "#stand-table tbody td:first-child"


@pytest.fixture(scope="module")
def browser(program, tmp_path_factory):
    with Browser(program("chromium"), tmp_path_factory.mktemp("profile")) as running:
        yield running


@pytest.fixture
def page(browser, invented_folder):
    yield browser.open(invented_folder / "report.html")
    assert browser.problems == []


@pytest.fixture
def show(browser, tmp_path):
    """Writes the report of some results, and opens it."""

    def opened(results):
        write_report(StandView(results), tmp_path / "report.html")
        return browser.open(tmp_path / "report.html")

    yield opened
    assert browser.problems == []


def sort_by(page, label):
    position = page.texts("#stand-table th button").index(label) + 1
    page.click(f"#stand-table th:nth-child({position}) button")


def test_it_needs_no_other_file_and_every_chart_loads(page):
    assert [url for url in page.requests if not url.startswith("data:")][1:] == []
    assert page.run("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6


def test_the_balance_in_carbon_and_co2_per_hectare_and_in_total(page):
    # 0.9 Mg C/ha/yr with an error of 0.06, on the 1,000 ha that are covered; CO2 is 44/12 of C.
    expected = "All pools +0.90 ±0.12 +3.30 ±0.44 +900 ±120 +3 300 ±440"
    assert page.texts("#balance tbody tr")[-1] == expected
    assert "gained 600 tonnes of carbon a year (±120), which equals 2 200" in page.texts(".lead")[0]


def test_the_first_sentence_says_that_part_of_the_forest_is_missing(page):
    assert page.texts(".lead")[0].startswith("These figures hold for only 80 % of the forest.")
    assert "under half scanned" in page.texts("#maps .legend")[0]


def test_the_dead_change_has_the_range_of_the_two_spin_ups(page):
    living, dead, total = page.texts("#carbon .card")
    assert "+0.48 to +0.72" in living and "history" not in living
    assert "history −0.20 to +0.30 Not certain" in dead  # 0.4 and 0.9, less the living 0.6
    assert "history +0.40 to +0.90 A significant gain" in total


def test_trust_comes_second_and_nothing_is_left_unsaid(page, invented):
    assert page.run("[...document.querySelectorAll('section')].map(s => s.id)")[:2] == [
        "result",
        "trust",
    ]
    (trust,), (everything,) = page.texts("#trust"), page.texts("body")
    summary = invented.summary
    for text in ("cover 80 %", "off by 15 %", *summary["warnings"], *summary["not_included"]):
        assert text in trust
    for text in (*summary["assumptions"], "uncertainty.draws 1000", "confirms 85 %"):
        assert text in everything
    assert page.texts("#errors tbody tr")[0].endswith("70 % 20 % 6 % 4 % not included not included")


def test_markup_stays_text(page, invented):
    markup = invented.summary["title"]
    page.click("#stand-table tbody tr:nth-child(2)")
    assert page.texts("header h1, #chosen-name") == [markup, f"Stand {markup}"]
    assert page.run("document.title") == f"{markup}: forest report"
    assert page.run("document.querySelectorAll('img[onerror]').length") == 0


def test_the_table_sorts_both_ways_with_blanks_last(page, invented):
    ranked = list(invented.stands.round({"dc_total": 2}).sort_values("dc_total")["stand_id"])
    sort_by(page, "Change, all pools")
    assert page.texts(NAMES) == ranked[:15]
    sort_by(page, "Change, all pools")
    page.click("#next")
    assert page.texts(NAMES) == [*ranked[13::-1], "A2"]
    sort_by(page, "Stand")
    assert page.texts(NAMES)[-3:] == ["A13", "A14", "A15"]


def test_the_search_needs_every_word(page, invented):
    page.type("#stand-table input", "SØR pine")
    wanted = invented.stands.query("owner == 'Sør' and species_used == 'pine'")["stand_id"]
    assert sorted(page.texts(NAMES)) == sorted(wanted) != []
    page.type("#stand-table input", "larch")
    assert page.texts("#stand-table output") == ["No stand matches"]


def test_choosing_a_stand_shows_its_own_pools_by_year(page, invented):
    page.click("#stand-table tbody tr:nth-child(4)")  # it follows a stand that has no years
    years = invented.stand_years.query("stand_id == 'A5'")
    expected = years[[f"c_{pool}" for pool in POOLS]].iloc[[0, -1]].T.to_numpy().ravel()
    assert [float(text) for text in page.texts("#years td")] == pytest.approx(expected, abs=0.051)
    points = page.run("[...document.querySelectorAll('#years polygon')].map(p => p.points.length)")
    assert points == [16 + 2] * 5
    page.type("#stand-table input", "not forest")
    page.click("#stand-table tbody tr")
    assert page.run("document.querySelector('#years').hidden")
    assert "not forest" in page.texts("#chosen-facts")[0]


def test_a_click_on_the_map_chooses_the_stand_that_lies_there(page, invented):
    stands = invented.stands
    west, _, _, north = stands.drop(index=1).total_bounds
    best = stands["volume_2016"].idxmax()
    point = stands.geometry[best].representative_point()
    place = page.run(
        f"[({point.x - west} / data.outlines.metres - map.left) * map.scale / MAP_WIDTH,"
        f"({north - point.y} / data.outlines.metres - map.top) * map.scale / map.height]"
    )
    page.click("#explorer-map canvas", *place)
    assert page.texts(".chosen td:first-child") == [stands["stand_id"][best]]
    pixel = (
        f"{place[0]} * map.canvas.width, {place[1]} * map.canvas.height + 22, 1, 1"  # off its name
    )
    assert bytes(page.run(f"[...map.pen.getImageData({pixel}).data]")).hex() == "004529ff"


def test_printing_puts_the_result_first_and_lists_every_stand(page, tmp_path, program):
    page.print_to(tmp_path / "report.pdf")
    command = [program("pdftotext"), "-layout", tmp_path / "report.pdf", "-"]
    pages = subprocess.run(command, capture_output=True, check=True, text=True).stdout.split("\f")
    assert "gained 600 tonnes" in pages[0] and "different seasons" in pages[0]
    assert re.search(r"^\s*A30 ", "\n".join(pages), re.MULTILINE)
    assert len(page.texts(NAMES)) == 15


def test_it_fits_a_phone(browser, invented_folder):
    browser.open(invented_folder / "report.html", width=390)
    assert browser.run("document.documentElement.scrollWidth") == 390


def test_one_survey_gets_a_stock_report(show):
    page = show(invented_results(5, (2016,)))
    assert page.texts("#balance tbody tr")[-1].startswith(
        "Living trees 60.0 ±0.1 220.0 ±0.4 60 000"
    )
    assert not re.search(r"/yr|\bgain|[Dd]isturb|\bnan\b|None", page.texts("main")[0])


def test_without_draws_or_model_accuracy_nothing_is_claimed(show):
    results = invented_results(5, errors=False)
    kept = ("stratum", "response", "unit", "equation")
    bare = [{name: model[name] for name in kept} for model in results.models["models"]]
    page = show(replace(results, models={"models": bare}))
    assert not re.search("±|significant|interval", page.texts("#result")[0])
    (trust,) = page.texts("#trust")
    assert "None were computed" in trust and "without any figures of accuracy" in trust


def test_the_papers_3324_stands_fit_in_10_mb_however_fine_their_outlines(show, tmp_path):
    page = show(invented_results(3324, vertex_spacing_m=2))
    assert (tmp_path / "report.html").stat().st_size < 10e6
    assert page.run("document.querySelectorAll('*').length") < 2000
    page.type("#stand-table input", "A3324")
    page.click("#stand-table tbody tr")
    assert page.texts("#chosen-name") == ["Stand A3324"]


def test_the_page_unpacks_what_was_packed(page):
    rng = np.random.default_rng(5)
    values = rng.integers(-(2 ** rng.integers(1, 40, (200, 3))), 2 ** rng.integers(1, 40, (200, 3)))
    lengths = np.array([0, 1, 150, 0, 49, 0])
    unpacked = page.run(f"{pack(values, lengths)}.map(text => unpack(text, 3))")
    assert unpacked == [run.ravel().tolist() for run in np.split(values, lengths.cumsum()[:-1])]


def test_many_runs_are_packed_as_each_is_alone():
    rng = np.random.default_rng(6)
    lengths = np.array([0, 0, 70_000, 0, *rng.choice([0, 1, 9000], 30)])
    values = rng.integers(-5000, 5000, (lengths.sum(), 2))
    runs = np.split(values, lengths.cumsum()[:-1])
    assert pack(values, lengths) == [pack(run, np.array([len(run)]))[0] for run in runs]


def test_it_leads_with_area_volume_growth_and_carbon(page):
    assert page.texts("#key-figures .value") == [
        "1 000 ha",
        "200 ± 0 m³/ha",
        "+2.5 ± 0.1 m³/ha/yr",
        "60.0 ± 0.1 Mg C/ha",
        "+0.90 ± 0.12 Mg C/ha/yr",
    ]
    assert "held 200 000 m³" in page.texts(".lead")[0]
    assert page.texts("#table-4a tbody tr")[-1].endswith("−2 200 −550 −733 +183 NE −3 300")


def test_a_poor_variable_is_marked_beside_its_figures(page):
    assert [row[:5] for row in page.texts("#inventory tr") if "poorly" in row] == ["Stems"]
    assert "Stems in 2016, poorly predicted" in page.texts("#explorer-map option")


def test_the_owners_part_of_a_real_report_names_no_setting(browser, sample_results):
    (text,) = browser.open(sample_results.folder / "report.html").texts("main")
    assert browser.problems == []
    assert (
        re.findall(r"`|\[\w+\]|\w+ = |\bdc_\w+|(?:[Nn]ew|[Oo]ld) litter|\bnan\b|None", text) == []
    )


def test_three_surveys_get_a_row_for_each_period(show):
    page = show(invented_results(5, (2001, 2009, 2016)))
    assert page.texts("#periods tbody th") == ["2001–2009", "2009–2016", "2001–2016"]
    assert "+0.30 ±0.12" in page.texts("#periods tbody tr")[0]
    assert len(page.texts("#inventory thead th")) == 3


DEAD = ("dead", "litter", "soil", "total", "removed")


@pytest.mark.parametrize(
    ("missing", "lead", "absent"),
    [
        ([f"{kind}_{pool}" for kind in ("c", "dc") for pool in DEAD], "gained 600", "#pools"),
        (
            ["c_", "dc_", "biomass", "dist", "species_", "site_", "age_"],
            "grown by 2 500",
            "#carbon",
        ),
        (["volume", "basal_area", "stems", "hdom", "dq"], "gained 600", "#inventory"),
    ],
)
def test_a_part_that_could_not_be_made_is_left_out(show, missing, lead, absent):
    results = without(invented_results(5), *missing)
    results.summary["left_out"] = ["No weather was given."]
    page = show(results)
    assert lead in page.texts(".lead")[0] and "No weather was given." in page.texts("#result")[0]
    assert page.texts(absent) == []
    assert not re.search(r"\bnan\b|None", page.texts("main")[0])


def test_too_many_stands_get_overview_maps_in_place_of_the_table(show, monkeypatch):
    monkeypatch.setattr(report, "MOST_STANDS", 20)
    page = show(invented_results(30))
    assert page.run("document.querySelector('#maps img').naturalWidth") > 0
    assert page.texts("#stand-table, script") == []
