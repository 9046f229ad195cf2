"""`load_blocks` returns what was saved, however it was laid out."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from mat_files import FORMATS, MAT_FORMATS, add_object, example, write
from scipy import sparse

from coexist import Block
from coexist.files import _reading, limits, load_block_file, load_blocks
from coexist.receivers import slips

every_format = pytest.mark.parametrize("form", FORMATS)
every_mat_format = pytest.mark.parametrize("form", MAT_FORMATS)


def assert_holds(blocks, variables):
    """Compare with blocks built by hand from `example`'s layout."""
    assert len(blocks) == len(variables["received"])
    for index, block in enumerate(blocks):
        parts = {name.removesuffix("_matrix"): value[index] for name, value in variables.items()}
        parts.pop("symbols", None)
        for name, value in vars(Block(**parts)).items():
            np.testing.assert_array_equal(getattr(block, name), value, name, strict=True)


def blocks_last(variables):
    return {name: np.moveaxis(value, 0, -1) for name, value in variables.items()}


@every_format
@pytest.mark.parametrize("arrange", [dict, blocks_last])
@pytest.mark.parametrize(
    "shape",
    [
        {"count": 1},
        {"count": 2},  # as many blocks as waveforms
        {"count": 20},
        {"count": 3, "n_waveforms": 1},
        {"count": 20, "n_waveforms": 1},
        {"count": 4, "n_users": 4},
        {"count": 16},  # square, and settled by the stack of dictionaries
    ],
    ids=str,
)
def test_blocks_in_rows_or_columns(tmp_path, form, arrange, shape):
    variables = example(**shape)
    recording = load_block_file(write(tmp_path, arrange(variables), form))
    assert_holds(recording.blocks, variables)
    np.testing.assert_array_equal(recording.symbols, variables["symbols"])


@every_format
@pytest.mark.parametrize("users", [None, 5])
@pytest.mark.parametrize("transpose", [False, True])
def test_one_value_serves_all_blocks_and_is_stored_once(tmp_path, form, users, transpose):
    variables = example(count=2, n_users=users)
    received = variables.pop("received")
    saved = {name: value[0] for name, value in variables.items()}
    blocks = load_blocks(
        write(tmp_path, saved | {"received": received.T if transpose else received}, form)
    )
    assert_holds(
        blocks, {name: [value] * 2 for name, value in saved.items()} | {"received": received}
    )
    assert blocks[0].dictionary is blocks[1].dictionary
    assert blocks[0].channel is blocks[1].channel


@every_format
@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4), (1, 1, 4)])
def test_matlab_habits(tmp_path, form, shape):
    saved = {
        "Received": np.array([1, 2j, -3, 4], np.complex64).reshape(shape),
        "CHANNEL": np.array([1, 2, 3, 4], np.int16),
        "Noise_Var": np.float32(0.25),
        "dictionary": np.zeros((0, 0)),
        "subcarriers": np.array([[2.0], [-1.0], [1.0], [-2.0]]),
        "FFT_size": 8.0,
        "constellation": "16-QAM ",
    }
    (block,) = load_blocks(str(write(tmp_path, saved, form)))
    assert block.received.tolist() == [1, 2j, -3, 4]
    assert block.channel.tolist() == [1, 2, 3, 4]
    assert block.subcarriers.tolist() == [2, -1, 1, -2]
    assert (block.noise_var, block.fft_size, block.dictionary) == (0.25, 8, None)
    assert len(block.constellation) == 16


@every_format
def test_constellation_as_points(tmp_path, form):
    path = write(tmp_path, example() | {"constellation": np.array([[-3], [-1], [1], [3]])}, form)
    assert load_blocks(path)[-1].constellation.tolist() == [-3, -1, 1, 3]


@every_mat_format
def test_one_struct_among_other_things(tmp_path, form):
    variables = example()
    fields = {"note": "first", "setup": {"gain": 3}, **blocks_last(variables), "Last": np.eye(3)}
    path = write(tmp_path, {"other": {"channel": 1}, "capture": fields, "channel": 6}, form)
    add_object(path, "when", "datetime")
    recording = load_block_file(path)
    assert_holds(recording.blocks, variables)
    assert all(name in recording.ignored for name in ("note", "Last", "channel", "datetime"))


@every_mat_format
def test_sparse_matrices(tmp_path, form):
    matrix = np.eye(6, 4) + 2j * np.eye(6, 4, -2)
    saved = {"received": sparse.csc_array(np.zeros((6, 1))), "noise_var": 1}
    (block,) = load_blocks(
        write(tmp_path, saved | {"channel_matrix": sparse.csc_array(matrix)}, form)
    )
    np.testing.assert_array_equal(block.channel, matrix)
    assert block.received.tolist() == [0] * 6


@every_mat_format
def test_a_sparse_diagonal_channel_is_never_made_dense(tmp_path, form, monkeypatch):
    monkeypatch.setattr(slips, "wrong_scale", lambda blocks: "")
    gains = np.exp(1j * np.arange(50_000)) * (np.arange(50_000) != 7)  # 40 GB, if dense
    saved = {"received": np.c_[gains, -gains], "noise_var": 1, "subcarriers": np.r_[-9:49_991]}
    matrix = sparse.diags_array(gains).tocsc()
    for block in load_blocks(write(tmp_path, saved | {"channel_matrix": matrix}, form)):
        np.testing.assert_array_equal(block.channel, gains, strict=True)
    banded = matrix + sparse.eye_array(len(gains), k=1)
    with pytest.raises(ValueError, match=r"not diagonal.*use shorter blocks"):
        load_blocks(write(tmp_path, saved | {"channel_matrix": banded}, form))


@pytest.mark.parametrize("form", ["npz-compressed", "v7", "v7.3"])
def test_ordinary_zeros_may_pass_the_limit_on_expansion(tmp_path, form, monkeypatch):
    """A channel matrix is mostly zeros, and so is a buffer that was saved along with the blocks."""
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    banded = np.eye(700) + 0.5j * np.eye(700, k=1)
    for matrix in [banded] if "npz" in form else [banded, sparse.csc_array(banded)]:
        saved = {"buffer": np.zeros(2**19), "received": np.ones(700), "noise_var": 1}
        saved["channel_matrix"] = matrix
        path = write(tmp_path, saved if "npz" in form else {"s": saved}, form)
        assert form == "v7.3" or banded.nbytes > limits.MOST_EXPANSION * path.stat().st_size
        np.testing.assert_array_equal(load_blocks(path)[0].channel, banded)


def test_reading_runs_no_receiver(tmp_path, monkeypatch):
    variables = example(size=64)
    monkeypatch.setattr(slips, "_receive", lambda block: 1 / 0)
    assert_holds(
        _reading.read(path := write(tmp_path, variables), None, False)[0].blocks, variables
    )
    with pytest.raises(ZeroDivisionError):
        load_blocks(path)


@pytest.mark.parametrize(
    ("form", "in_struct"), [("npz-compressed", False), ("v7", False), ("v7", True), ("v7.3", True)]
)
def test_other_variables_are_never_loaded(tmp_path, form, in_struct):
    variables = {"raw": np.zeros(2**20), **example()}
    path = write(tmp_path, {"s": variables} if in_struct else variables, form)
    load_blocks(path)  # so that imports are not counted
    tracemalloc.start()
    try:
        assert len(load_blocks(path)) == 3
        assert tracemalloc.get_traced_memory()[1] < variables["raw"].nbytes / 4
    finally:
        tracemalloc.stop()


class Trap:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    sprung = tmp_path / "sprung"
    trap = np.array([Trap(sprung)])
    assert len(load_blocks(write(tmp_path, example() | {"notes": trap}))) == 3
    path = write(tmp_path, example() | {"dictionary": trap})
    with pytest.raises(ValueError, match=r"dictionary .* pickled"):
        load_blocks(path)
    assert not sprung.exists()
    with np.load(path, allow_pickle=True) as file:
        file["dictionary"]
    assert sprung.exists()


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_hdf5_cannot_lead_to_other_files(tmp_path, way):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["x"] = np.ones(4)
    np.ones(4).tofile(tmp_path / "other.raw")
    path = write(tmp_path, {"channel": np.ones(4), "noise_var": 1}, "v7.3")
    with h5py.File(path, "r+") as file:
        file["away"] = h5py.ExternalLink(tmp_path / "other.h5", "/")
        if way == "link":
            file["received"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
        elif way == "soft link":
            file["received"] = h5py.SoftLink("/away/x")
        elif way == "storage":
            file.create_dataset("received", (4,), float, external=tmp_path / "other.raw")
        else:
            parts = h5py.VirtualLayout((4,), float)
            parts[:] = h5py.VirtualSource(tmp_path / "other.h5", "x", (4,))
            file.create_virtual_dataset("received", parts)
    with pytest.raises(ValueError, match=r"received .* stored elsewhere"):
        load_blocks(path)


@pytest.mark.parametrize(
    ("shape", "settler", "count"),
    [
        ((5, 8), {"noise_var": np.ones(5)}, 5),
        ((5, 8), {"noise_var": np.ones(8)}, 8),
        ((5, 8), {"channel": np.ones(5)}, 8),
        ((5, 8), {"subcarriers": np.arange(8)}, 5),
        ((5, 8), {"dictionary": np.ones((5, 2))}, 8),
        ((8, 5), {"dictionary": np.ones((8, 5))}, 5),
        ((9, 4), {"fft_size": 8}, 9),
    ],
)
def test_any_variable_may_settle_the_orientation(tmp_path, shape, settler, count):
    saved = {"received": np.ones(shape), "channel": np.ones(shape), "noise_var": 1}
    with pytest.raises(ValueError, match=r"ambiguous.*--blocks-in.*blocks_in"):
        load_blocks(write(tmp_path, saved))
    assert len(load_blocks(write(tmp_path, saved | settler))) == count


@every_format
def test_the_option_settles_a_square(tmp_path, form):
    square = np.arange(1.0, 17).reshape(4, 4)
    saved = {"received": square, "channel": 2 * square, "noise_var": np.ones(4)}
    path = write(tmp_path, saved | {"dictionary": np.eye(4, 2)}, form)
    with pytest.raises(ValueError, match="ambiguous"):
        load_blocks(path)
    for blocks_in, second in [("rows", square[1]), ("columns", square[:, 1])]:
        block = load_blocks(path, blocks_in=blocks_in)[1]
        np.testing.assert_array_equal([block.received, block.channel], [second, 2 * second])


def test_variables_need_not_share_an_orientation(tmp_path):
    variables = example()
    path = write(tmp_path, blocks_last(variables) | {"received": variables["received"]})
    assert_holds(load_blocks(path), variables)


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        ([0.1, 0.2, 0.3], [[0.1, 0.2, 0.3]] * 3),
        ([[0.1, 0.2, 0.3]], [[0.1, 0.2, 0.3]] * 3),
        ([[0.1], [0.2], [0.3]], [[0.1], [0.2], [0.3]]),
        ([[0.1, 0.4], [0.2, np.nan], [np.nan, np.nan]], [[0.1, 0.4], [0.2], []]),
        ([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]], [[0.1, 0.4], [0.2, 0.5], [0.3, 0.6]]),
    ],
)
def test_known_delays_for_all_blocks_or_for_each(tmp_path, saved, expected):
    path = write(tmp_path, example() | {"delays": saved})
    assert load_block_file(path).delays is None
    assert [row.tolist() for row in load_block_file(path, with_delays=True).delays] == expected
