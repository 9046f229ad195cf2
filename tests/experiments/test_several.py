"""Any receivers, against any argument of the scenario, and out into a paper."""

import io
import re
import shutil
import subprocess
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import coexist
from coexist.experiments.compare import Comparison
from coexist.experiments.impairments import ImpairedScenario
from coexist.experiments.results import select
from coexist.experiments.sweep import Method, sweep
from coexist.experiments.trial import generator

AWKWARD = ["a_b & 5% #1", r"\input{x} $y^2$ ~", "[1] <b>|--", "*λ=2"]


def compare(receivers, **options):
    return coexist.compare(receivers, **{"trials": 3, "seed": 4, "n_jobs": 1} | options)


def turned(block, turns=0.0):
    return block.received / block.channel * np.exp(2j * np.pi * turns)


def test_receivers_keep_their_names_and_options(tmp_path):
    (file := tmp_path / "mine.py").write_text("def f(b, sign=1): return sign*b.received/b.channel")
    receivers = {
        "quarter": partial(turned, turns=0.25),
        "half": f"{file}:f(sign=-1)",
        "auto": "auto",
        "soft": turned,
        "theirs": Method("known-delays", recipe="refit", trials=1),
    }
    table = compare(receivers, snr_db=60, sir_db=60).table().set_index("method")
    names = ["quarter", "half", "auto", "soft (yours)", "theirs", "direct", "no-radar"]
    assert list(table.index) == names and set(table["recipe"]) == {""}
    assert table["ser"].tolist() == [1, 1, 0, 0, 0, 0, 0]
    assert table["ber"].tolist() == [0.5, 1, 0, 0, 0, 0, 0]  # QPSK's neighbours differ in one bit
    assert table["trials"].tolist() == [3, 3, 3, 3, 1, 3, 3] and set(table["seed"]) == {4}


def test_a_list_names_each_receiver_by_its_options():
    receivers = [partial(turned, turns=0.5), Method(turned, turns=0), "direct"]
    receivers += ["known-delays(recipe=refit)", "blanking(threshold=2)"]
    results = compare(receivers, snr_db=15, sir_db=5, trials=10)
    assert results.table()[["method", "recipe"]].to_numpy().tolist() == [
        ["turned, turns=0.5", ""],
        ["turned, turns=0", ""],
        ["direct", ""],
        ["known-delays", "refit"],
        ["blanking, threshold=2", ""],
        ["no-radar", ""],
    ]
    pair = select(results.ratios(), receiver="known-delays refit", method="turned, turns=0.5")
    assert pair["verdict"].item() == "beats"
    assert str(results).count("  known delays, refit: at SIR 5 dB, SNR 15 dB") == 3


@pytest.mark.parametrize(
    ("name", "values"),
    [("channel_error", [0.0, 0.2]), ("carrier_offset", [2, 0]), ("echoes", [1]), ("mismatch", [1])],
)
def test_an_impairment_is_varied_on_the_blocks_that_it_gives(name, values):
    results = compare([turned], vary={name: values}, scenario={"n_radars": 1}, snr_db=20)
    table = select(results.table(), method="turned")
    assert table[name].tolist() == values and set(table["n_radars"]) == {1}
    point = {"sir_db": -5, "snr_db": 20, "n_radars": 1, name: values[-1]}
    block, truth = ImpairedScenario(**point).draw(generator(4, point, 2))
    found, sent = turned(block), truth.symbols
    bits = np.array([found.real * sent.real, found.imag * sent.imag]) < 0
    last = select(results.rows, method="turned").iloc[-1]
    assert [last["ser"], last["ber"]] == pytest.approx([bits.any(axis=0).mean(), bits.mean()])
    assert np.isnan(table["exact_no_radar_ser"].iloc[-1]) == (name == "channel_error")


def test_a_scenario_may_be_given_whole():
    whole = ImpairedScenario(snr_db=9, echoes=1)
    results = compare([turned], scenario=whole, vary="{sir_db: [3, 1e1]}")
    assert results.table()[["sir_db", "snr_db", "echoes"]][::3].to_numpy().tolist() == [
        [3, 9, 1],
        [10, 9, 1],
    ]
    assert results.scenario == {"echoes": 1}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vary": {"echos": [1]}}, "did you mean 'echoes'"),
        ({"vary": {"echoes": [1], "cut": [0]}}, "one argument"),
        ({"vary": "echoes"}, "one argument"),
        ({"vary": {"echoes": []}}, "echoes must have at least one"),
        ({"vary": {"echoes": [1, -1]}}, "echoes must be"),
        ({"vary": {"snr_db": [1]}, "snr_db": 3}, "twice"),
        ({"vary": {"echoes": [1]}, "scenario": {"echoes": 2}}, "cannot set echoes"),
        ({"seed": -1}, "seed must"),
    ],
)
def test_a_bad_axis_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        compare([turned], **options)


def test_a_receiver_works_in_a_sweep_and_never_sees_the_truth(tmp_path):
    (file := tmp_path / "mine.py").write_text(
        "def f(b, *a): return b.received / b.channel + len(a)"
    )
    methods = ["direct", turned, f"{file}:f", Method(turned, turns=1), Method(turned, turns=0.5)]
    table = sweep([{"sir_db": 5}], methods, trials=3, n_jobs=1).table()
    assert table["method"].tolist() == ["direct", "turned", "f", "turned", "turned"]
    assert table["ber"][:4].nunique() == 1 and table["ber"][4] == pytest.approx(1 - table["ber"][0])


def test_a_failed_block_counts_as_all_wrong_in_the_rows_too():
    def measuring(block, truth):
        return {"ser": 0 // next(turns)}

    turns = iter([1, 0])
    with pytest.warns(RuntimeWarning, match="3 of 4"):
        results = sweep([{}], [measuring, lambda block: 1 / 0], trials=2, n_jobs=1)
    assert results.values("ser").tolist() == [0, 1, 1, 1]
    assert results.values("errors", method="<lambda>").tolist() == [129, 129]


@pytest.mark.parametrize(
    ("wins", "losses", "verdict"),
    [
        (9, 3, "cannot be told from"),
        (10, 2, "beats"),
        (3, 9, "cannot be told from"),
        (2, 10, "loses to"),
    ],
)
def test_a_verdict_needs_the_whole_interval(wins, losses, verdict):
    """The exact sign test gives p = 0.15 for 9 to 3, and 0.039 for 10 to 2."""
    mine = np.array([0.0] * wins + [1.0] * losses)
    common = {"sir_db": 0.0, "snr_db": 0.0, "recipe": "", "trial": range(12), "failure": ""}
    both = {"mine": mine, "other": 1 - mine}
    rows = pd.concat(pd.DataFrame(common | {"method": m, "ser": ser}) for m, ser in both.items())
    keys = ["sir_db", "snr_db", "method", "recipe"]
    results = Comparison(rows.reset_index(drop=True), keys, {}, "mine", {}, {})
    assert results.ratios()[["ratio", "verdict"]].iloc[0].tolist() == [losses / wins, verdict]
    assert str(results).startswith(f"mine {verdict}\n")


@pytest.fixture(scope="module")
def awkward():
    receivers = {name: partial(turned, turns=i / 20) for i, name in enumerate(AWKWARD)}
    yield compare(receivers | {"blind": "blind"}, vary={"constellation": ["bpsk", "16qam"]})
    plt.close("all")


def test_the_figure_is_a_column_wide_embeds_its_fonts_and_needs_no_colour(awkward):
    figure = awkward.figure("ber")
    with plt.rc_context({"pdf.fonttype": 3, "savefig.bbox": "tight"}):
        figure.savefig(file := io.BytesIO(), format="pdf")
    pdf = file.getvalue()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    labels = [text.get_text().replace(r"\$", "$") for text in figure.legends[0].get_texts()]
    assert labels[:7] == [*AWKWARD, "blind", "direct", "no radar"]
    curves = [line for line in figure.axes[0].lines if line.get_label()[0] != "_"][:7]
    assert len({line.get_marker() for line in curves}) == 7
    drawn = select(awkward.table(), method=AWKWARD[1])["ber"]
    assert curves[1].get_ydata().tolist() == drawn.tolist()
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["bpsk", "16qam"]


def test_names_stay_text_in_latex(awkward):
    lines = awkward.latex().splitlines()
    assert [line.partition("} & ")[0][1:] for line in lines[5:10]] == [
        r"a\_b \& 5\% \#1",
        r"\textbackslash{}input\{x\} \$y\textasciicircum{}2\$ \textasciitilde{}",
        "[1] $<$b$>$$|$-{}-",
        r"*$\lambda$=2",
        "blind",
    ]
    rates = select(awkward.table(), method="direct")["ser"]
    assert r"{{direct}} & {:.2g} & {:.2g} & 3 \\".format(*rates) in lines


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_table_compiles(awkward, tmp_path):
    document = rf"\documentclass{{article}}\begin{{document}}{awkward.latex()}\end{{document}}"
    (tmp_path / "table.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_frames_are_scored_on_their_data_cells_by_compare_and_by_sweep():
    setting = coexist.FrameScenario(n_blocks=3, fft_size=32, n_taps=2, pulse_length=8)

    def first_point(frame):
        return np.full(frame.pilots.shape, frame.constellation[0])

    def draw(rng, **point):
        return replace(setting, **point).draw(rng)

    results = compare([first_point, "blanking"], scenario=setting, vary={"doppler": 0}, trials=1)
    assert results.rows["method"].tolist() == ["first_point", "blanking", "direct", "no-radar"]
    point = {"sir_db": setting.sir_db, "snr_db": 20, "doppler": 0}
    frame, truth = draw(generator(4, point, 0), **point)
    wrong = truth.symbols[frame.pilots == 0] != frame.constellation[0]
    assert results.values("ser", method="first_point") == [wrong.mean()]
    assert "frames" in results.latex() and "SIR $-$25 to $-$10 dB" in results.latex()

    how = {"trials": 1, "seed": 4, "n_jobs": 1, "draw": draw}
    swept = sweep([point], [first_point, "blanking", "direct", "no-radar"], **how)
    assert swept.values("ber").tolist() == results.values("ber").tolist()
    with pytest.raises(ValueError, match="soft: it takes no frames"):
        compare(["soft"], scenario=setting)
