"""A stored run is shown only for a chapter's defaults, and only while the code still gives it."""

import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import yaml

from coexist.chapters import claims, runs, verdicts
from coexist.cli.chapters import load_chapter
from coexist.experiments import metrics
from coexist.experiments.sweep import Method, grid, sweep
from coexist.receivers import methods as receivers

LONG = {"sir_db": [0, 5], "trials": 6, "seed": 9}
DEFAULTS = {"trials": 2, "seed": 0}
METHODS = [Method("direct"), Method("known-delays", recipe="refit", trials=2)]
RECIPES = ["closest", "refit", "printed"]
STORED = sorted(path.stem for path in runs.FOLDER.glob("*.yaml"))


def start(**changed):
    variables = LONG | DEFAULTS | {"n_jobs": 1, "output_dir": None, "scheduler": None}
    variables |= {"scenario": {}, "recipes": RECIPES} | changed
    return runs.Run("toy", variables, DEFAULTS, recipes=RECIPES), variables


def chapter(methods=METHODS, **changed):
    run, variables = start(**changed)
    points = grid(sir_db=variables["sir_db"])
    results = run.sweep(points, methods, measure=metrics.details, keep=("delay", "waveform"))
    run.save(plt.Figure((1, 1)), results.table())
    return run, results


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "toy.yaml").write_text(yaml.safe_dump(LONG))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "FOLDER", folder)
        chapter(**LONG, output_dir=folder)
    return folder


@pytest.fixture
def long(made, tmp_path, monkeypatch):
    """The results of a long run, which is stored in `tmp_path`."""
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(runs, "FOLDER", tmp_path)
    return runs.read_blocks(tmp_path / "toy.blocks.csv.xz")


def test_the_defaults_show_the_stored_run_which_is_a_plain_sweep(long):
    run, shown = chapter()
    plain = sweep(grid(sir_db=[0, 5]), METHODS, trials=6, seed=9, n_jobs=1)
    assert run.stored and run.complete
    pd.testing.assert_frame_equal(shown.table(), plain.table().filter(regex="^(?!ber)"))


@pytest.mark.parametrize(
    ("changed", "complete"),
    [({"seed": 1}, True), ({"trials": 3}, True), ({"trials": 1}, False), ({"sir_db": 5}, False)],
)
def test_any_other_parameter_draws_its_own_run(long, changed, complete):
    run, results = chapter(**changed)
    assert (run.stored, run.complete) == (False, complete)
    assert results.table()["trials"].max() == changed.get("trials", 2)
    assert results.record["seed"] == changed.get("seed", 0)


@pytest.mark.parametrize(
    ("changed", "lacks"),
    [
        ({"seed": 1}, None),
        ({"trials": 1, "sir_db": 5}, "`trials` of at least 2 and the default `sir_db`."),
        ({"scenario": {"n_radars": 1}}, "the default `scenario`."),
    ],
)
def test_a_run_that_can_judge_no_claim_says_what_it_lacks(long, monkeypatch, changed, lacks):
    said = []
    monkeypatch.setattr(runs.report, "say", said.append)
    assert start(**changed)[0].can_judge() == (lacks is None)
    assert [text.partition("needs ")[2] for text in said] == [lacks] * bool(lacks)


def test_a_receiver_that_hardly_changes_a_symbol_does_not_beat_direct_demodulation():
    results = runs.read_blocks(runs.FOLDER / "ser_vs_snr.blocks.csv.xz")
    assert 0.999 < verdicts.relative(results, "cs-an", "direct", "printed").high < 1
    claim = next(c for c in claims.figure_6(results) if c.name == "both-beat-direct")
    assert [found.verdict for found in claim.recipes] == ["does not hold", "holds", "holds"]


def test_a_scenario_changes_every_block_and_is_never_taken_for_the_stored_run(long, tmp_path):
    setting = {"n_subcarriers": 64, "constellation": "16qam"}
    run, results = chapter(**LONG, scenario=setting, output_dir=tmp_path / "mine")
    plain = sweep(grid(sir_db=[0, 5], **setting), METHODS, trials=6, seed=9, n_jobs=1)
    pd.testing.assert_frame_equal(results.table(), plain.table().filter(regex="^(?!ber)"))
    assert run.title == "n_subcarriers=64, constellation=16qam"
    assert not run.complete and run.more([{}], METHODS) is None
    assert not list((tmp_path / "mine").glob("*.xz"))
    assert not start(scenario=setting)[0].stored


@pytest.mark.parametrize(
    ("changed", "stored", "drawn"),
    [
        ({"recipes": RECIPES[::-1], "scenario": {"constellation": "QPSK"}}, True, RECIPES[:2]),
        ({"recipes": "Refit"}, False, ["refit"]),
        ({"recipes": "[refit]", "scenario": "{n_radars: 1}"}, False, ["refit"]),
        ({"recipes": "calibrated, refit,printed"}, False, ["refit", "printed", "calibrated"]),
    ],
)
def test_the_recipes_that_a_reader_chooses_are_all_drawn(long, changed, stored, drawn):
    run, _ = start(**changed)
    assert (run.stored, run.drawn) == (stored, drawn)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"scenario": {"constelation": "16qam"}}, "constellation"),
        ({"scenario": {"sir_db": 3}}, "cannot set sir_db"),
        ({"scenario": {"n_subcarriers": 4}}, "n_waveforms"),
        ({"recipes": ["refitt"]}, "refit"),
        ({"recipes": []}, "recipes must list"),
    ],
)
def test_a_bad_setting_is_refused_before_any_sweep(long, changed, message):
    with pytest.raises(ValueError, match=message):
        start(**changed)


@pytest.mark.parametrize(
    ("name", "key", "count"),
    [
        ("readings", "dropped_trials", 0),
        ("readings", "headline_trials", 0),
        ("ser_vs_snr", "cg_trials", -1),
    ],
)
def test_a_bad_number_of_blocks_is_refused_at_once_by_its_name(name, key, count):
    variables = yaml.safe_load((runs.FOLDER / f"{name}.yaml").read_bytes()) | {key: count}
    with pytest.raises(ValueError, match=f"^{key} must"):
        runs.Run(name, variables | {"n_jobs": 1, "output_dir": None, "scheduler": None})


def test_recipes_that_would_get_no_blocks_are_refused(long):
    run, _ = start(recipes="printed")
    with pytest.raises(ValueError, match="get no blocks"):
        run.paper_methods(["cs-an"], run.recipes)


def test_more_blocks_go_on_from_the_first_and_are_stored_apart(long, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "MORE", 8)
    start(**LONG, output_dir=tmp_path)[0].more([{"sir_db": 0}], METHODS)
    more = start()[0].more([{"sir_db": 0}], METHODS)
    assert more.table()["trials"].tolist() == [8, 8]
    first = long.values("ser", sir_db=0, method="direct")
    np.testing.assert_array_equal(more.values("ser", method="direct")[:6], first)
    assert start(seed=1)[0].more([{"sir_db": 0}], METHODS) is None


def test_a_setting_in_which_no_block_is_accepted_is_refused(long):
    def wanted(block, truth):
        return False

    run, _ = start(scenario={"delay_range": [0.2, 0.3]})
    with pytest.raises(ValueError, match=r"hardly any block .* is wanted"):
        run.sweep([{"sir_db": 0}], METHODS, accept=wanted)
    kept = run.sweep([{"sir_db": 0}], METHODS, keep=("delay",), accept=lambda block, truth: True)
    assert len(kept.rows) == 4


def test_an_output_folder_alone_draws_its_own_run(long, tmp_path):
    assert chapter(output_dir=tmp_path / "mine")[1].record["seed"] == 0


def test_a_changed_receiver_is_found(long, monkeypatch):
    def other(block, *, delays=None, recipe=None):
        return known(block, delays=delays + 1e-4, recipe=recipe)

    known = receivers.METHODS["known-delays"]
    monkeypatch.setitem(receivers.METHODS, "known-delays", other)
    with pytest.raises(runs.StaleRunError, match=r"delay_mse is now .*make figures CHAPTER=toy"):
        chapter()


def test_one_symbol_more_in_a_first_block_is_found(long, tmp_path):
    long.rows.loc[2, "ser"] += 1 / 129
    runs.write_blocks(long, tmp_path / "toy.blocks.csv.xz")
    with pytest.raises(runs.StaleRunError, match="ser is now"):
        chapter()


@pytest.mark.parametrize("methods", [METHODS[:1], [*METHODS, Method("no-radar")]])
def test_other_curves_are_found(long, methods):
    with pytest.raises(runs.StaleRunError, match="differ in the curves"):
        chapter(methods)


def test_a_raised_count_is_found(long, tmp_path):
    (tmp_path / "toy.yaml").write_text(yaml.safe_dump(LONG | {"trials": 7}))
    with pytest.raises(runs.StaleRunError, match="differ in the curves"):
        chapter()


def test_an_edited_table_is_found(long, tmp_path):
    table = pd.read_csv(tmp_path / "toy.csv")
    table.assign(ser=table["ser"] / 2).to_csv(tmp_path / "toy.csv", index=False)
    with pytest.raises(runs.StaleRunError, match="not the table of its blocks"):
        chapter()


def test_blocks_that_are_passed_over_are_made_up_for(long):
    def early(block, truth):
        return {"delay": truth.delays[0]}

    variables = {"sir_db": 0, "trials": 5, "seed": 3, "n_jobs": 1}
    run = runs.Run("toy", variables | {"output_dir": None, "scheduler": None}, DEFAULTS)
    methods = [Method(early), Method(early, name="few", trials=2)]
    kept = run.sweep(
        [{"sir_db": 0}], methods, keep=("delay",), accept=lambda b, t: t.delays[0] < 0.2
    )
    delays = sweep([{"sir_db": 0}], methods[:1], trials=60, seed=3, n_jobs=1).values("delay")
    wanted = delays[delays < 0.2]
    np.testing.assert_array_equal(kept.values("delay"), np.r_[wanted[:5], wanted[:2]])


@pytest.mark.parametrize("name", STORED)
def test_a_stored_run_sets_every_parameter_of_its_chapter(name):
    stored = yaml.safe_load((runs.FOLDER / f"{name}.yaml").read_bytes())
    others = {"n_jobs", "output_dir", "scheduler", "scenario", "recipes"}
    assert set(stored) == set(load_chapter(name).parameters) - others


@pytest.mark.parametrize("name", ["ser_vs_snr", "ser_vs_radars", "ser_vs_rice"])
def test_the_thousand_blocks_begin_with_those_of_the_figure(name):
    first, more = (runs.read_blocks(runs.FOLDER / f"{name}.{p}.csv.xz") for p in ("blocks", "more"))
    both = more.rows.merge(first.rows, on=[*first.keys, "trial"])
    assert len(both) >= 100
    np.testing.assert_allclose(both["ser_x"], both["ser_y"], rtol=1e-9)


def test_the_stored_runs_are_small():
    assert 0 < sum(path.stat().st_size for path in runs.FOLDER.iterdir()) < 5e6
