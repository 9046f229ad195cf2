"""A sweep's table depends on its parameters alone: not on workers, order, or interruptions."""

import json
import signal
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from pandas.testing import assert_frame_equal

from coexist import Scenario, receive
from coexist.chapters import verdicts
from coexist.experiments import metrics
from coexist.experiments.results import key_numbers, select
from coexist.experiments.sweep import Method, grid, sweep
from coexist.experiments.trial import generator
from coexist.support import software

POINTS = grid(snr_db=[8, 15], n_subcarriers=33, n_waveforms=2)
METHODS = ["direct", "no-radar", Method("known-delays", recipe="refit", trials=2)]


def run(points=POINTS, methods=METHODS, **options):
    return sweep(points, methods, **{"trials": 4, "n_jobs": 1, **options})


def uniform(rng, **point):
    return (rng.random(),)


def toy(method, **options):
    return run([{}], [Method(method, name="toy")], draw=uniform, **options)


@pytest.fixture
def calls(monkeypatch):
    """The names of the methods that really ran."""
    seen, original = [], Method.run
    monkeypatch.setattr(Method, "run", lambda m, *a: seen.append(m.name) or original(m, *a))
    return seen


def test_rows_are_the_receivers_on_the_seeded_blocks():
    results = run(seed=7)
    block, truth = Scenario(**POINTS[1]).draw(generator(7, POINTS[1], 1))
    clean = (block.received - truth.interference) / block.channel
    decisions = {
        "direct": receive(block, "direct").symbols,
        "known-delays": receive(block, "known-delays", delays=truth.delays).symbols,
        "no-radar": (np.sign(clean.real) + 1j * np.sign(clean.imag)) / np.sqrt(2),
    }
    for method, symbols in decisions.items():
        errors = np.sum(~np.isclose(symbols, truth.symbols))
        assert results.values("errors", method=method, snr_db=15, trial=1) == [errors]
    table = results.table()
    assert table["trials"].tolist() == [4, 4, 2] * 2
    assert table.loc[0, ["seed", "sir_db", "numpy"]].tolist() == [7, -5, np.__version__]


def test_a_block_depends_only_on_seed_point_and_trial():
    few = run([{"n_waveforms": 2.0, "snr_db": 15.0, "n_subcarriers": np.int64(33)}], ["direct"])
    many = run(trials=6).values("excess_db", method="direct", snr_db=15)
    assert few.values("excess_db").tolist() == many[:4].tolist()
    assert len(set(many)) == 6
    assert not set(many) & set(run(seed=1).values("excess_db"))
    assert len(run(grid(snr_db=[15, 15.0]), ["direct"]).rows) == 4


def test_workers_give_the_same_table_in_silence_on_one_thread(capfd, monkeypatch):
    monkeypatch.delenv("COEXIST_PROGRESS", raising=False)

    def measure(block, truth, reception):
        warnings.warn("a noisy receiver", stacklevel=1)
        pools = threadpoolctl.threadpool_info()  # empty with Apple's Accelerate
        return {"threads": max((pool["num_threads"] for pool in pools), default=1)}

    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        serial, parallel = (run(n_jobs=n, measure=measure) for n in (1, 2))
        assert threadpoolctl.threadpool_info() == before
    assert_frame_equal(serial.rows, parallel.rows, check_exact=True)
    assert set(serial.rows["threads"]) == {1}
    assert capfd.readouterr() == ("", "")


def test_more_trials_points_and_methods_reuse_saved_work(tmp_path, calls):
    run(POINTS[:1], METHODS[:2], trials=3, output_dir=tmp_path)
    calls.clear()
    extended = run(output_dir=tmp_path)
    assert len(calls) == 20 - 6
    calls.clear()
    again, fewer = run(output_dir=tmp_path), run(trials=1, output_dir=tmp_path)
    assert not calls
    assert len(fewer.rows) == 6
    for results in (extended, again):
        assert_frame_equal(results.rows, run().rows, check_exact=True)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"points": [{**POINTS[0], "sir_db": 0}]},
        {"methods": [Method("known-delays", recipe="printed")]},
        {"measure": metrics.accuracy},
        {"draw": lambda rng, **point: Scenario(**point, n_radars=1).draw(rng)},
        "coexist",
        "source",
        "numpy",
        "cvxpy",
        "scs",
    ],
)
def test_other_parameters_or_software_reuse_nothing(change, tmp_path, calls, monkeypatch):
    first = {"points": POINTS[:1], "methods": METHODS[2:], "trials": 1, "output_dir": tmp_path}
    run(**first)
    if isinstance(change, str):
        assert change in software.versions()
        monkeypatch.setitem(software.versions(), change, "another")
        change = {}
    run(**first | change)
    assert len(calls) == 2


def test_a_notebook_function_is_known_by_its_code_and_variables(tmp_path):
    source = "def helper(): return scale\ndef method(x): return {'y': helper() + 0}"
    found = []
    for text, scale in [(source, 1), (source, 2), (source.replace("+ 0", "+ 5"), 2)]:
        scope = {"__name__": "__main__", "scale": scale}
        exec(text, scope)
        found.append(toy(scope["method"], output_dir=tmp_path).values("y")[0])
    assert found == [1, 2, 7]


@pytest.mark.parametrize("damage", ["", "[1]", '{"format": 1, "trials": [[1]]}', "next format"])
def test_a_damaged_checkpoint_is_run_again(damage, tmp_path, calls):
    first = run(output_dir=tmp_path)
    for path in tmp_path.rglob("*.json"):
        newer = json.dumps(json.loads(path.read_text()) | {"format": 2})
        path.write_text(newer if damage == "next format" else damage)
    assert_frame_equal(run(output_dir=tmp_path).rows, first.rows)
    assert len(calls) == 40


KILLED = """
import os, signal, sys
from coexist.experiments.resume import checkpoints
from coexist.experiments.sweep import Method, grid, sweep

checkpoints.SHORTEST_WAIT = checkpoints.WAIT_SHARE = 0
original, left = Method.run, iter(range(int(sys.argv[2]), -1, -1))

def run(*arguments):
    if next(left) == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments)

Method.run = run
sweep(grid(snr_db=[8, 15]), ["direct"], trials=5, n_jobs=1, output_dir=sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_table(tmp_path, calls):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path, "6"], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    settings = {"points": grid(snr_db=[8, 15]), "methods": ["direct"], "trials": 5}
    resumed = run(**settings, output_dir=tmp_path)
    assert len(calls) == 4
    assert resumed.table().to_csv() == run(**settings).table().to_csv()


def test_an_interrupt_saves_what_was_finished(tmp_path, monkeypatch, calls):
    counted = Method.run

    def interrupted(*arguments):
        if len(calls) == 3:
            raise KeyboardInterrupt
        return counted(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Method, "run", interrupted)
        run(methods=["direct"], output_dir=tmp_path)
    run(methods=["direct"], output_dir=tmp_path)
    assert len(calls) == 8


def test_failed_and_unconverged_trials_are_counted(tmp_path, calls):
    def flaky(x):
        if x < 0.3:
            raise np.linalg.LinAlgError("singular")
        return {"ser": 0.0, "converged": x > 0.6}

    drawn = np.array([generator(0, {}, trial).random() for trial in range(30)])
    failed, unconverged = np.sum(drawn < 0.3), np.sum((drawn >= 0.3) & (drawn <= 0.6))
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=f"{failed} of 30 .* LinAlgError: singular"):
            results = toy(flaky, trials=30, output_dir=tmp_path)
    assert len(calls) == 30 + failed
    counts = results.table().loc[0, ["trials", "failed", "unconverged", "ser"]].tolist()
    assert counts == [30, failed, unconverged, failed / 30]
    assert f"toy: {failed} failed and {unconverged} did not converge, of 30" in results.health()


def test_memory_grows_only_by_the_table():
    def peak(trials):
        tracemalloc.start()
        draw = lambda rng: (np.zeros(10_000),)  # noqa: E731
        run([{}], [Method(lambda block: {"y": block[0]})], draw=draw, trials=trials)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(1)
    assert peak(1100) - peak(100) < 1000 * 200


def test_progress_shows_time_remaining_when_asked(capsys, monkeypatch):
    monkeypatch.setenv("COEXIST_PROGRESS", "1")
    run()
    shown = capsys.readouterr().err
    assert "20/20" in shown
    assert "<00:00" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trials": 0}, "trials must"),
        ({"trials": 1e9}, "rows; expected"),
        ({"seed": -1}, "seed must"),
        ({"n_jobs": 0}, "n_jobs must"),
        ({"points": {"snr_db": 1}}, "points must"),
        ({"points": [{"snr": 1}]}, "did you mean 'snr_db'"),
        ({"points": [{"snr_db": np.nan}]}, "snr_db"),
        ({"methods": "soft"}, "methods must"),
        ({"methods": ["sofft"]}, "did you mean 'soft'"),
        ({"methods": ["direct", "Direct"]}, "same name"),
        ({"methods": [Method(print, snr_db=1)]}, "snr_db"),
        ({"output_dir": __file__}, "output_dir must"),
    ],
)
def test_bad_arguments_are_refused_before_any_trial(arguments, message, calls):
    with pytest.raises(ValueError, match=message):
        run(**arguments)
    assert not calls


@pytest.mark.parametrize(
    ("options", "message"),
    [({"recipe": "print"}, "'printed'"), ({"recipie": 1}, "no option"), ({"delays": 0}, "is told")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Method("known-delays", **options)


def test_methods_are_compared_on_the_blocks_they_share():
    results = run()
    known = results.values("ser", method="known-delays").mean()
    direct = results.values("ser", method="direct", trial=[0, 1]).mean()
    ratio = verdicts.relative(results, "known-delays", "direct", "refit")
    assert ratio.value == pytest.approx(known / direct)
    assert len(select(results.rows, method="direct", snr_db=8.0)) == 4


def test_key_numbers_show_no_errors_as_a_limit():
    table = pd.DataFrame({"x": [1.0, 2.0], "method": "soft", "ser": [0.123, 0], "ser_high": 0.04})
    words = key_numbers(table.assign(trials=9), "x").split()
    assert words == ["x", "1", "2", "blocks", "soft", "0.12", "0", "(<0.04)", "9"]


def test_slow_recipes_never_get_more_blocks_than_trials():
    methods = verdicts.paper_methods(["cs-l1", "cs-an"], ["printed", "refit"], 9, 2)
    stand_ins = [Method(lambda x: {}, name=str(i), trials=m.trials) for i, m in enumerate(methods)]
    assert run([{}], stand_ins, draw=uniform).table()["trials"].tolist() == [4, 2, 4, 4]


@pytest.mark.parametrize(
    ("true_of", "calibrated", "verdict"),
    [
        ("printed", False, "Holds:"),
        ("refit", False, "Holds with"),
        ("calibrated", True, "Holds with"),
        ("calibrated", False, "Does not hold"),
    ],
)
def test_a_verdict_follows_the_recipe_that_bears_it_out(true_of, calibrated, verdict, capsys):
    verdicts.judge("claim", "SER", lambda recipe: ("0.1", recipe == true_of), calibrated=calibrated)
    assert capsys.readouterr().out.startswith(verdict)
