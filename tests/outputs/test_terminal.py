"""How `geocarbon run` ends."""

import pytest
from support.invented_results import invented_results, without

import geocarbon
from geocarbon import notes


@pytest.fixture
def ending(cli, monkeypatch):
    """What the command prints for given results, after a run that makes the given notes."""

    def printed(results, *made):
        def run(*_, **__):
            for make, text in made:
                make(text)
            if results is None:
                raise geocarbon.InputError("It failed.")
            return results

        monkeypatch.setattr(geocarbon, "run", run, raising=False)
        return cli("run", "project.toml")

    return printed


def test_it_ends_with_a_short_table_and_a_few_lines_that_need_action(ending):
    urgent = [(notes.act, f"Mend fault {number}.") for number in range(7)]
    done = ending(invented_results(3), (notes.assume, "Taken as cm."), *urgent)
    assert done.err.splitlines() == [f"Warning: Mend fault {number}." for number in range(5)]
    assert "2 more that need action" in done.out
    assert "Volume in 2016 200 0 m3/ha 200,000" in " ".join(done.out.split())
    assert len(done.out.splitlines()) < 20


def test_assumptions_are_shown_when_the_run_fails(ending):
    assert ending(None, (notes.assume, "Taken as cm.")).err.splitlines() == [
        "Assumed: Taken as cm.",
        "Error: It failed.",
    ]


def test_ctrl_c_says_how_to_go_on(ending):
    def press_ctrl_c(text):
        raise KeyboardInterrupt

    done = ending(None, (notes.assume, "Taken as cm."), (press_ctrl_c, ""))
    assert "run the same command to continue" in done.out
    assert "Taken as cm" not in done.err
    assert done.status != 0


@pytest.mark.parametrize(("share", "words"), [(1, "Every cell is"), (0.8, "80% of the area is")])
def test_it_says_when_the_forest_is_extrapolated(ending, share, words):
    results = without(invented_results(3, (2016,)), "c_")
    assert "extrapolated" not in ending(results).err
    results.summary["total"]["extrapolated_share"] = share
    assert f"{words} extrapolated" in ending(results).err
