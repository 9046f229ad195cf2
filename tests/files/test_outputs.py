"""Neither command replaces another input's result, or leaves old and new outputs mixed."""

import errno
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from iq_files import noise
from scipy.io import loadmat, savemat

from coexist import Scenario, receive
from coexist.cli.main import main
from coexist.files import BlockFile, output
from coexist.recordings.iq import job, picture

RECEIVE = ["receive", "-m", "direct"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setattr(picture.Picture, "draw", lambda *_: None)


def save(name, seed):
    """Write a file that both commands read, and return its values."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    variables = {"received": noise(16, seed), "channel": np.ones(16), "noise_var": 1e-2, "fs": 1e6}
    savemat(name, variables) if name.endswith(".mat") else np.savez(name, **variables)
    return variables["received"]


def listing():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize("ending", [".npz", ".mat"])
@pytest.mark.parametrize("command", [["clean"], RECEIVE], ids=["clean", "receive"])
def test_inputs_of_one_name_keep_their_own_results(command, ending, capsys, tmp_path):
    names = [f"{folder}/cap{ending}" for folder in ("mon/a", "mon/b", "tue/b")]
    written = {}
    for seed, name in enumerate(names * 2):  # the second time, each replaces its own result
        values = save(name, seed)
        assert main([*command, os.path.abspath(name) if seed > 2 else name]) == 0
        said = capsys.readouterr().out
        assert ("result of another input" in said) == (command == RECEIVE and name != names[0])
        written[said.split("Wrote ")[1].split()[0].rstrip(",")] = values
        if seed == 2:  # moving inputs and results together changes nothing
            os.chdir(tmp_path)
            os.chdir(Path("project").rename("moved"))
    assert [name.split(".")[0] for name in written][:2] == ["cap_clean", "b_cap_clean"]
    assert len(written) == 3
    for name, values in written.items():
        if command == RECEIVE:
            symbols = (loadmat if ending == ".mat" else np.load)(name)["symbols"].ravel()
            assert np.all(symbols.view(float) * values.view(float) >= 0)
        else:
            assert np.array_equal(np.fromfile(name, "<c8"), values)


def test_an_output_that_names_no_input_is_replaced():
    save("a/cap.npz", 0)
    np.savez("cap_clean.npz", format_version=1)
    Path("cap_clean.sigmf-meta").write_text('{"global": {"coexist:input": "cap.npz"}}')
    assert main([*RECEIVE, "a/cap.npz"]) == main(["clean", "a/cap.npz"]) == 0
    assert {name.split(".")[0] for name in listing()} == {"cap_clean"}


@pytest.mark.parametrize("held", [".sigmf-data", ".sigmf-meta", ".png"])
@pytest.mark.parametrize("early", [True, False], ids=["before the work", "during it"])
def test_an_old_output_that_is_open_on_windows_keeps_the_others(monkeypatch, capsys, held, early):
    save("cap.npz", 0)
    main(["clean", "cap.npz"])
    save("cap.npz", 1)
    before = listing()

    def as_on_windows(source, target, rename=os.rename):
        if any(str(path).endswith(held) for path in (source, target)):
            raise PermissionError(errno.EACCES, "used by another process", str(source))
        rename(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    if early:
        monkeypatch.setattr(os, "rename", as_on_windows)
        monkeypatch.setattr(job, "clean_pieces", lambda *_: pytest.fail("the work began"))
    assert main(["clean", "cap.npz"]) == 2
    assert f"cap_clean{held}" in capsys.readouterr().err
    assert listing() == before


@pytest.mark.parametrize("earlier", [True, False])
def test_a_failure_between_two_renamings_is_undone(monkeypatch, earlier):
    save("cap.npz", 0)
    if earlier:
        main(["clean", "cap.npz"])
    save("cap.npz", 1)
    before, failures = listing(), [OSError(errno.EIO, "Input/output error")]

    def fails_once(source, target):
        if str(target).endswith(".sigmf-data") and failures:
            raise failures.pop()
        os.rename(source, target)

    monkeypatch.setattr(os, "replace", fails_once)
    assert main(["clean", "cap.npz"]) == 2
    assert listing() == before


def test_a_folder_that_cannot_be_written_is_tried_once(monkeypatch, capsys):
    """Windows refuses, though `os.access` says yes, and then `tempfile` tries another name."""
    save("cap.npz", 0)
    tries = []

    def refuse(path, *_, **__):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(tempfile, "_mkstemp_inner", lambda *_: pytest.fail("it would not end"))
    assert main([*RECEIVE, "cap.npz"]) == 2
    assert len(tries) == 1 and "cannot be written (Access is denied)" in capsys.readouterr().err


def test_offsets_are_written_beside_the_delays():
    block = Scenario(n_radars=2, snr_db=25).draw(0)[0]
    plain = receive(block, "soft")
    shifted = replace(plain, delays=plain.delays[:1], offsets=np.array([1.5]))
    table = output.tabulate(BlockFile([block] * 3), [plain, "failed", shifted], "auto")
    assert table["offsets"].tolist() == [[0, 0], [0, 0], [1.5, 0]]
