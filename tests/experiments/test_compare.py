"""`compare` puts a receiver on the stored run's blocks, and says truly how it fares."""

import pickle
import shutil
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coexist
from coexist.experiments import named, stored, trial
from coexist.experiments.results import select

LONG = stored.read_blocks(stored.FOLDER / "ser_vs_snr.blocks.csv.xz")
COLUMNS = list(pd.read_csv(stored.FOLDER / "ser_vs_snr.csv"))
PLAIN = "def f(block):\n    return block.received / block.channel\n"


@pytest.fixture(autouse=True)
def in_a_new_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(stored, "read_blocks", lambda path: LONG)
    monkeypatch.chdir(tmp_path)


def compare(receiver, **options):
    usual = {"trials": 3, "snr_db": 15, "sir_db": -5, "n_jobs": 1}
    return coexist.compare(receiver, **usual | options)


def own(results):
    return results.values("ser", method=results.name).tolist()


def write(files):
    for name, text in files.items():
        (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))


def plain(block):
    return block.received / block.channel


def test_stored_curves_are_reused_on_the_same_blocks(monkeypatch):
    asked, receive = set(), trial.receive
    monkeypatch.setattr(trial, "receive", lambda b, name: asked.add(name) or receive(b, name))
    results = coexist.compare(plain, trials=12, n_jobs=1)
    assert asked == {"direct"}  # which checks that the blocks are still the stored ones
    theirs = select(LONG.rows, method="direct", trial=[*range(12)])["ser"].tolist()
    assert own(results) == pytest.approx(theirs, rel=1e-12)  # older pandas misreads a last digit
    table, ratios = results.table(), results.ratios()
    assert set(table) > set(COLUMNS) and set(table["trials"]) == {12}
    assert set(select(table, method="soft")["source"]) == {LONG.record["source"]}
    assert set(select(ratios, method="direct")["ratio"]) == {1}
    assert "told from\n  direct (iteration 0): at every point" in str(results)
    assert "  soft (ours): at every point" in str(results).partition("plain loses to")[2]


def test_a_short_stored_curve_is_paired_on_the_blocks_it_has():
    results = compare(plain, trials=120)
    theirs = LONG.values("ser", method="cs-an", recipe="closest", snr_db=15, sir_db=-5)
    (row,) = select(results.ratios(), method="cs-an", recipe="closest").itertuples()
    assert row.trials == len(theirs) < len(own(results))
    assert row.ratio == pytest.approx(sum(own(results)[: len(theirs)]) / sum(theirs))


def test_a_reception_is_scored_and_a_taken_name_is_kept_apart():
    def soft(block):
        return coexist.receive(block, "soft")

    results = compare(soft, trials=8)
    assert results.name == "soft (yours)"
    assert own(results) == pytest.approx(results.values("ser", method="soft"), rel=1e-12)
    assert select(results.ratios(), method="direct")["verdict"].item() == "beats"


@pytest.mark.parametrize(
    "other", [{"snr_db": 14}, {"scenario": {"constellation": "16-QAM", "n_subcarriers": 32}}]
)
def test_another_setting_computes_the_fast_receivers(other):
    results = compare(plain, trials=2, **other)
    assert own(results) == results.values("ser", method="direct").tolist()
    table = results.table()
    assert set(table) > set(COLUMNS) and set(table["recipe"]) == {"", "refit"}
    assert set(table["constellation"]) == {"16qam" if "scenario" in other else "qpsk"}


def test_nothing_is_reused_if_the_stored_blocks_cannot_be_drawn(monkeypatch):
    reseeded = replace(LONG, record=LONG.record | {"seed": 1})
    monkeypatch.setattr(stored, "read_blocks", lambda path: reseeded)
    with pytest.warns(RuntimeWarning, match="no curve is reused"):
        results = compare(plain, trials=1)
    assert own(results) == results.values("ser", method="direct").tolist()


def test_a_receiver_may_change_its_block():
    def vandal(block):
        symbols = plain(block)
        block.received[:], block.constellation[:] = 0, 0
        return symbols

    assert own(compare(vandal)) == own(compare(plain))


def test_failures_count_as_all_wrong_and_show_the_first_traceback():
    calls = iter([1, 0, 0])

    def flaky(block):
        return plain(block) * (1 // next(calls))

    with pytest.warns(RuntimeWarning, match="2 of 3 blocks") as caught:
        results = compare(flaky)
    assert len(caught) == 1 and "trial 1 at SIR -5 dB" in str(results)
    assert 'File "test_compare.py"' in str(results) and "1 // next(calls)" in str(results)
    row = results.table().iloc[0]
    assert (row["failed"], row["ser"]) == (2, pytest.approx((own(results)[0] + 2) / 3))
    assert own(results)[1:] == [1, 1] and row["ber"] > 2 / 3


@pytest.mark.parametrize(
    ("receiver", "cause"),
    [
        (lambda block: plain(block)[1:], r"shape \(129,\).*got \(128,\)"),
        (lambda block: plain(block) * np.nan, "contains NaN.*trial 0"),
        (lambda block: None, "got None"),
        (lambda block: np.arange(129) % 4, "got integers"),
        (lambda block: np.arange(129.0) % 4, "got integers"),
        (lambda block: np.arange(129) % 4 + 1 + 0j, "got integers"),
        ([], "at least one"),
        ([plain, plain], "two receivers are called 'plain'"),
        ("sofft", "did you mean 'soft'"),
        ("frame", "takes frames"),
        ("blanking(2)", "options must have the form"),
        ("blanking(threshold=print(1))", "options must have the form"),
        ("blanking(treshold=2)", "no option 'treshold'"),
        (lambda block, truth: truth.symbols, "failed on every block.*'truth'"),
        (lambda block: sys.exit(), "failed on every block.*exit"),
        (3, "must be a function"),
        ("mine.py", "file.py:function"),
        ("gone.py:f", "gone.py, and there is none"),
        ("gone:f", "No module named 'gone'"),
        ("mine.py:g", "'mine.py' has no attribute 'g'"),
        ("mine.py:GAIN", "must be a function, got int"),
        ("script.py:f", "calls compare itself"),
        ("broken.py:f", "SyntaxError.*line 1"),
    ],
)
def test_a_mistake_gets_one_message(receiver, cause):
    write({"mine.py": PLAIN + "GAIN = 1", "broken.py": "def f(:"})
    write({"script.py": PLAIN + "import coexist; coexist.compare(f)"})
    with pytest.raises(ValueError, match=cause):
        compare(receiver)


LAB = {
    "lab/signal.py": """
        import dataclasses, signal
        import helper

        @dataclasses.dataclass
        class Unused:
            stop: "int" = signal.SIGINT

        def f(block):
            from parts.deep import late
            with open("calls", "a") as file:
                file.write(".")
            return helper.SIGN * late.SIGN * block.received / block.channel
    """,
    "lab/helper.py": "SIGN = +1",
    "lab/parts/deep/late.py": "from .base import SIGN",
    "lab/parts/deep/base.py": "SIGN = +1",
}


def test_saved_trials_last_until_the_file_or_a_neighbour_is_edited(tmp_path):
    def run():
        rates = own(compare("lab/signal.py:f", output_dir="out"))
        return rates, len((tmp_path / "calls").read_text())

    write(LAB)
    before, right = (set(sys.path), list(sys.meta_path)), own(compare(plain))
    assert run() == run() == (right, 3)
    write({"lab/helper.py": "SIGN = -1"})  # as long as before, and in the same second
    assert run()[0] != right
    write({"lab/parts/deep/base.py": "SIGN = -1"})
    assert run() == (right, 9)
    write({"lab/signal.py": LAB["lab/signal.py"].replace("return ", "return -")})
    assert run()[0] != right
    assert (set(sys.path), sys.meta_path) == before and "helper" not in sys.modules


def test_workers_run_a_module_as_it_is_now():
    write({"ideas/first.py": PLAIN})
    assert own(compare("ideas.first:f", n_jobs=2)) == own(compare(plain))
    write({"ideas/first.py": PLAIN.replace("return ", "return-")})
    assert own(compare("ideas.first:f", n_jobs=2)) == own(compare(lambda block: -plain(block)))
    write({"ideas/first.py": PLAIN.replace("channel", "channel * 1e999")})
    with pytest.raises(ValueError, match="NaN or infinity"):
        compare("ideas.first:f", n_jobs=2)


def test_a_named_function_needs_no_disk_on_a_worker(tmp_path):
    write(LAB)
    sent = pickle.dumps(named.load("lab/signal.py:f"))
    shutil.rmtree(tmp_path / "lab")
    block, _ = coexist.Scenario().draw(0)
    np.testing.assert_array_equal(pickle.loads(sent)(block), plain(block))
