"""``coexist receive`` from the input file to the output file."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import joblib
import numpy as np
import psutil
import pytest
from mat_files import example, write
from processes import survivors
from scipy.io import loadmat

from coexist import receive
from coexist.cli.main import main
from coexist.files import batch, load_block_file, load_blocks, output

RADAR = {"size": 48, "snr_db": 20, "n_radars": 1}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder; return its status and all that it printed."""
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")

    def run(*arguments):
        status = main(["receive", *map(str, arguments)])
        return status, "".join(capsys.readouterr())

    return run


def read(path):
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def test_output_holds_what_receive_returns(tmp_path, run):
    parts = [example(1, 48, snr_db=20, n_radars=radars) for radars in (2, 0, 1)]
    path = write(tmp_path, {name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
    status, text = run(path)
    saved = read("data_clean.npz")
    assert status == 0 and "Wrote data_clean.npz" in text
    assert (saved["format_version"], saved["method"]) == (1, "auto")
    assert len(set(saved["n_radars"])) > 1 and not saved["failed"].any()
    for index, block in enumerate(load_blocks(path)):
        expected, radars = receive(block), saved["n_radars"][index]
        assert saved["model"][index] == expected.method
        for name in ("symbols", "bits", "llr", "interference", "excess_db", "converged"):
            np.testing.assert_allclose(saved[name][index], getattr(expected, name), atol=1e-6)
        np.testing.assert_allclose(saved["delays"][index, :radars], expected.delays)
        np.testing.assert_allclose(saved["coefficients"][index, :radars], expected.coefficients)
        assert np.isnan(saved["delays"][index, radars:]).all()
        assert not saved["coefficients"][index, radars:].any()


@pytest.mark.parametrize("method", ["direct", "soft"])
def test_mat_output_equals_npz_output(tmp_path, run, method):
    path = write(tmp_path, example(**RADAR), "v7.3")
    assert run(path, "--method", method)[0] == run(path, "-m", method, "-o", "out.npz")[0] == 0
    matlab = loadmat("data_clean.mat")
    for name, value in read("out.npz").items():
        if value.size and value.dtype.kind != "U":
            np.testing.assert_array_equal(matlab[name].reshape(value.shape), value)
            assert value.ndim == 0 or len(matlab[name]) == len(value)


def test_ser_is_counted_against_single_precision_symbols(tmp_path, run):
    sent = example()["symbols"]
    received = sent.copy()
    received[0, :3] *= -1
    saved = {"received": received, "channel": np.ones(16), "noise_var": 1}
    for symbols, expected in [
        (sent.astype(np.complex64), "SER: 0.0625 (3 of 48 symbols wrong)"),
        (np.where(np.arange(16) == 9, 0, sent), "3 of 45 symbols wrong; 3 more are not"),
        (np.sqrt(2) * sent, "no SER"),
    ]:
        assert expected in run(write(tmp_path, saved | {"symbols": symbols}), "-m", "direct")[1]
    assert "SER" not in run(write(tmp_path, saved), "-m", "direct")[1]


@pytest.mark.parametrize("recipe", ["printed", "closest"])
def test_recipe_and_known_delays(tmp_path, run, recipe):
    path = write(tmp_path, example(**RADAR))
    assert run(path, "--delays", "0.2,0.45", "--recipe", recipe)[0] == 0
    expected = receive(load_blocks(path)[2], "known-delays", delays=[0.2, 0.45], recipe=recipe)
    np.testing.assert_allclose(read("data_clean.npz")["interference"][2], expected.interference)

    delays = np.array([[0.1, 0.5], [0.3, np.nan], [0.2, 0.9]])
    assert run(write(tmp_path, example(**RADAR) | {"delays": delays}), "-m", "known-delays")[0] == 0
    np.testing.assert_allclose(read("data_clean.npz")["delays"], delays)


def test_blocks_in_settles_the_orientation(tmp_path, run):
    path = write(
        tmp_path, {"received": np.ones((8, 5)), "channel": np.ones((8, 5)), "noise_var": 1}
    )
    status, text = run(path)
    assert status == 2 and "--blocks-in" in text
    assert "5 blocks of 8 subcarriers" in run(path, "--blocks-in", "columns")[1]
    assert read("data_clean.npz")["method"] == "auto"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--method", "sofft"], "did you mean 'soft'"),
        (["--method", "cs-an", "--recipe", "best"], "unknown recipe"),
        (["--recipe", "refit"], "needs --method"),
        (["--method", "known-delays"], "needs --delays"),
        (["--delays", "early"], "--delays must be numbers"),
        (["--delays", "0.1", "--method", "soft"], "only for --method known-delays"),
        (["--delays", "25"], "fractions of the block"),
        (["--jobs", "0"], "--jobs"),
        (["--blocks-in", "columns"], "16 blocks of 3 subcarriers"),
    ],
)
def test_bad_options(tmp_path, run, arguments, cause):
    status, text = run(write(tmp_path, example()), *arguments)
    assert status == 2 and cause in text
    assert not os.listdir()


def test_output_is_checked_before_the_work(tmp_path, run, monkeypatch):
    path = write(tmp_path, example())
    before = path.read_bytes()
    os.symlink(path, "soft.npz")
    os.link(path, "hard.npz")
    os.symlink(tmp_path, "up")
    os.mkdir("folder.npz")
    monkeypatch.setattr(batch, "receive_all", lambda *_, **__: pytest.fail("the work began"))
    monkeypatch.setattr(output, "MAX_MAT_BYTES", 100)
    causes = dict.fromkeys(
        [path, "../data.npz", "soft.npz", "hard.npz", "up/data.npz"], "the input"
    )
    causes |= {"folder.npz": "not a regular", "out.csv": ".npz or .mat", "no/out.npz": "no folder"}
    for name, cause in (causes | {"out.mat": "2 GiB"}).items():
        status, text = run(path, "-o", name)
        assert status == 2 and cause in text
    assert path.read_bytes() == before


def test_output_has_ordinary_permissions_and_follows_a_link(tmp_path, run):
    path = write(tmp_path, example())
    (tmp_path / "ordinary").touch()
    os.symlink(tmp_path / "real.npz", "link.npz")
    run(path, "-m", "direct", "-o", "link.npz")
    assert os.path.islink("link.npz")
    assert (tmp_path / "real.npz").stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    (tmp_path / "real.npz").chmod(0o600)
    run(path, "-m", "direct", "-o", "link.npz")
    assert (tmp_path / "real.npz").stat().st_mode & 0o777 == 0o600


def test_a_failed_write_keeps_the_old_output(tmp_path, run, monkeypatch):
    path = write(tmp_path, example())
    run(path, "-m", "direct")

    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    status, text = run(path, "-m", "soft")
    assert status == 2 and "No space left" in text
    assert os.listdir() == ["data_clean.npz"]
    assert read("data_clean.npz")["method"] == "direct"


def test_trouble_is_reported_and_loses_no_other_block(tmp_path, run, monkeypatch):
    variables = example(count=4, n_radars=0)
    path = write(tmp_path, variables)
    assert "Warning" not in run(path, "-m", "direct")[1]
    good = read("data_clean.npz")["symbols"]
    changes = iter([None, {"converged": False}, {"excess_db": 20.0}, {"alarm": True}])

    def troubled(block, method):
        if (change := next(changes)) is None:
            raise np.linalg.LinAlgError("singular")
        return replace(receive(block, method), **change)

    monkeypatch.setattr(batch, "receive", troubled)
    status, text = run(path, "-m", "direct")
    saved = read("data_clean.npz")
    assert status == 1
    assert "failed on 1 of 4 blocks (no. 1)" in text and "singular" in text
    assert "(no. 2) did not converge" in text
    assert "(no. 3) the residual lies far above the noise" in text
    assert "no model of the interference fits 1 of 4 blocks (no. 4)" in text
    assert saved["alarm"].tolist() == [False, False, False, True]
    assert saved["model"].tolist() == ["", "direct", "direct", "direct"]
    assert "Used: direct in 3 blocks." in text
    assert saved["failed"].tolist() == [True, False, False, False]
    assert np.isnan(saved["symbols"][0]).all()
    np.testing.assert_array_equal(saved["symbols"][1:], good[1:])


def test_workers_start_only_for_long_work_and_change_nothing(tmp_path, monkeypatch, capsys):
    recording, pools = load_block_file(write(tmp_path, example(count=6, **RADAR))), []
    run_all = batch.run_all
    monkeypatch.setattr(batch, "run_all", lambda *a: pools.append(a[2]) or run_all(*a))
    monkeypatch.setattr(batch, "cpu_count", lambda: 2)
    monkeypatch.setattr(batch, "SECONDS_TO_ESTIMATE", 0)
    monkeypatch.setattr("coexist.support.workers.SECONDS_BEFORE_PROGRESS", 0)
    tables = []
    for seconds in (np.inf, 0):
        monkeypatch.setattr(batch, "SECONDS_WORTH_WORKERS", seconds)
        tables.append(
            output.tabulate(recording, batch.receive_all(recording, progress=True), "soft")
        )
    assert pools == [1, 1, 2]
    assert "6/6" in capsys.readouterr().err
    np.testing.assert_equal(*tables)


@pytest.mark.skipif(os.name != "posix" or joblib.cpu_count() < 2, reason="needs signals and cores")
@pytest.mark.parametrize("ctrl_c", [True, False])
def test_ctrl_c_or_sigterm_leaves_nothing_behind(tmp_path, ctrl_c):
    variables = {name: value[0] for name, value in example(1, 129).items()}
    path = write(tmp_path, variables | {"received": np.tile(variables["received"], (20_000, 1))})
    command = [sys.executable, "-m", "coexist", "receive", path.name, "-m", "cs-an", "-j", "2"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, process_group=0
    ) as process:
        try:
            assert process.stderr.read(1)  # the progress bar, which shows after the workers start
            family = psutil.Process(process.pid).children(recursive=True)
            if ctrl_c:
                os.killpg(process.pid, signal.SIGINT)
            else:
                process.terminate()
            assert len(family) >= 2 and survivors(family, 60 if ctrl_c else 10) == []
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    if ctrl_c:
        assert process.returncode == 130
        assert b"Traceback" not in errors and b"Warning" not in errors
    assert list(tmp_path.iterdir()) == [path]
