"""Bad input gets a ValueError that names the argument and the cause, and allocates little."""

import io
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import pytest
from mat_files import FORMATS, MAT_FORMATS, add_object, element, example, write
from scipy import sparse

from coexist import Block, Problem, Scenario, receive, solve_atomic
from coexist.cli.main import main
from coexist.files import load_blocks

GOOD = {"received": np.ones(8), "channel": np.ones(8), "dictionary": np.eye(8, 2), "noise_var": 0.1}
BAD_PARTS = [
    ("received", np.r_[np.ones(7), np.nan], "NaN or infinity"),
    ("channel", np.r_[np.inf, np.ones(7)], "NaN or infinity"),
    ("dictionary", np.full((8, 2), np.nan), "NaN or infinity"),
    ("noise_var", np.nan, "NaN or infinity"),
    ("constellation", np.array([1, np.inf]), "NaN or infinity"),
    ("received", np.zeros(0), "empty"),
    ("received", "hello", "numeric|numbers"),
    ("received", np.ones((2, 2, 2)), "vector|reshape"),
    ("channel", np.ones(7), "7"),
    ("channel", np.zeros(8), "zero everywhere"),
    ("dictionary", np.ones((7, 2)), "7"),
    ("dictionary", np.ones((2, 8)), "transposed"),
    ("dictionary", np.eye(8), "below N"),
    ("noise_var", -0.1, "negative"),
    ("noise_var", 1j, "real"),
    ("noise_var", np.ones(8), "one number"),
    ("subcarriers", np.array([0, 1, 2, 3, 4, 5, 6, 3]), "3 is repeated"),
    ("subcarriers", np.arange(8) / 2, "whole numbers"),
    ("subcarriers", np.arange(8) * 312_500, "not frequencies"),
    ("subcarriers", np.arange(9), "9"),
    ("fft_size", 4, "at least 8"),
    ("fft_size", 8.5, "whole number"),
    ("fft_size", np.array([8, 8]), "one number"),
    ("fft_size", 2**40, "limit"),
    ("constellation", "qspk", "unknown.*did you mean 'qpsk'"),
    ("constellation", np.array([1, -1, 1]), "repeated"),
    ("constellation", np.arange(5000), "4096"),
]
bad_parts = pytest.mark.parametrize(
    ("name", "value", "cause"), BAD_PARTS, ids=[f"{name}-{cause}" for name, _, cause in BAD_PARTS]
)


@contextmanager
def refused(*patterns):
    """Expect a one-line ValueError that matches every pattern, with under 4 MB allocated."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError) as caught:
            yield
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
    assert "\n" not in str(caught.value)
    for pattern in patterns:
        caught.match(pattern)


@bad_parts
def test_block(name, value, cause):
    with refused(name, cause):
        Block(**GOOD | {name: value})


@bad_parts
@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
def test_file_in_python_and_on_the_command_line(tmp_path, capsys, form, name, value, cause):
    path = write(tmp_path, GOOD | {name: value}, form)
    with pytest.raises(ValueError, match=name) as caught:
        load_blocks(path)
    caught.match(cause)
    assert main(["receive", str(path), "-o", str(tmp_path / "out.npz")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(str(caught.value))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("csna", {}, "unknown method 'csna'"),
        ("cs-an", {"recipe": "best"}, "unknown recipe"),
        ("cs-an", {"solver": "simplex"}, "unknown solver"),
        ("cs-an", {"recipie": "refit"}, "no option 'recipie'"),
        ("cs-l1", {"grid_size": 1e12}, "grid_size.*limit"),
        ("known-delays", {}, "needs .*delays"),
        ("known-delays", {"delays": [np.nan]}, "delays contains NaN"),
        ("known-delays", {"delays": [25.0]}, "delays must be fractions"),
    ],
)
def test_method_and_options(method, options, cause):
    with pytest.raises(ValueError, match=cause):
        receive(Block(**GOOD), method, **options)


def test_a_method_that_needs_a_dictionary_points_to_one_that_does_not():
    with refused("needs a dictionary", "blind"):
        receive(Block(**GOOD | {"dictionary": None}), "soft")


@pytest.mark.parametrize("solver", ["sdp", "admm"])
@pytest.mark.parametrize("subcarriers", [np.arange(16384), np.array([0, 1, 2, 16383])], ids=len)
def test_dense_solvers_point_to_one_that_scales(solver, subcarriers):
    ones = np.ones(len(subcarriers))
    problem = Problem(ones, ones, ones, 1, 1, subcarriers)
    with suppress(ValueError):  # so that the solver's imports are not counted
        solve_atomic(problem, solver)
    with refused(solver, "16384", "frank-wolfe"):
        solve_atomic(problem, solver)


def test_huge_arrays_are_refused_before_they_are_copied():
    with refused("received", "limit"):
        Block(np.broadcast_to(1.0, 2**30), [1], noise_var=1)
    with refused("n_subcarriers", "limit"):
        Scenario(n_subcarriers=10**9)


def claim(folder, form, name, shape, held=0):
    """Write a small compressed file in which one variable's header claims the given shape."""
    path = write(folder, {key: value for key, value in GOOD.items() if key != name}, form)
    if form == "v7.3":
        with h5py.File(path, "r+") as file:
            file.create_dataset(name, shape[::-1], float, compression="gzip")
    elif form == "v7":
        header = element(6, struct.pack("<II", 6, 0)) + element(5, struct.pack("<II", *shape))
        body = header + element(1, name.encode()) + struct.pack("<II", 9, held)
        packed = zlib.compress(element(14, body))
        path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    else:
        header = io.BytesIO()
        layout = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, layout)
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(f"{name}.npy", header.getvalue())
    return path


@pytest.mark.parametrize("form", ["npz-compressed", "v7", "v7.3"])
@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("received", (10**6, 10**6), "entries; the limit"),
        ("received", (2**25, 1), "limit is 1048576 subcarriers"),
        ("received", (2**22, 8), "limit is 1048576 blocks"),
        ("dictionary", (8, 2**22), "below N"),
        ("constellation", (2**25, 1), "limit is 4096"),
    ],
)
def test_sizes_are_judged_from_the_headers(tmp_path, form, name, shape, cause):
    path = claim(tmp_path, form, name, shape)
    with refused(name, cause):
        load_blocks(path)
    assert len(load_blocks(claim(tmp_path, form, "unrelated", shape))) == 1


def test_a_header_cannot_hide_the_true_size(tmp_path):
    with refused("do not match its header"):
        load_blocks(claim(tmp_path, "v7", "received", (8, 1), held=2**31))
    path = write(tmp_path, {"channel": np.ones(8), "noise_var": 1}, "v7.3")
    with h5py.File(path, "r+") as file:
        file.create_dataset("received", (8,), float, maxshape=(None,), chunks=(2**28,))
    with refused("received", "in chunks.* past the limit"):
        load_blocks(path)


@pytest.mark.parametrize("form", MAT_FORMATS)
def test_sparse_matrices_are_judged_by_their_full_size_and_their_indices(tmp_path, form):
    path = write(tmp_path, GOOD | {"dictionary": sparse.eye_array(10**6, 100)}, form)
    with refused("dictionary", "limit"):
        load_blocks(path)
    broken = sparse.csc_array(np.eye(8, 2))
    broken.indices[1] = 10**6
    with pytest.raises(ValueError, match="damaged"):
        load_blocks(write(tmp_path, GOOD | {"dictionary": broken}, form))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("name", ["received", "channel", "noise_var"])
def test_a_missing_variable_lists_those_found(tmp_path, form, name):
    variables = {("misnamed" if key == name else key): value for key, value in GOOD.items()}
    with pytest.raises(ValueError, match=f"no variable {name}.*; found .*misnamed"):
        load_blocks(write(tmp_path, variables, form))


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (GOOD | {"Channel": np.ones(8)}, "both channel and Channel"),
        (GOOD | {"channel_matrix": np.eye(8)}, "both channel and channel_matrix"),
        (GOOD | {"channel": np.eye(8, 4)}, "full Phi is named channel_matrix"),
        (GOOD | {"symbols": np.ones(5)}, "symbols must be 8 values, but is 1 x 5"),
        (GOOD | {"symbols": np.full(8, np.nan)}, "symbols contains NaN"),
        (GOOD | {"received": np.array([np.ones(8), np.ones(4)], object)}, "received .* cell"),
        ({"a": GOOD, "b": GOOD}, "more than one struct, a and b"),
        ({"s": {"rx": 1, "h": 1}}, r"found s \(a struct of rx, h\)"),
        ({"s": np.zeros(2, [("received", float)])}, "struct array is not read"),
        ({}, "found no variables"),
        (example() | {"noise_var": [1, -1, 1]}, "block 2 of 3: noise_var must not be negative"),
        (example() | {"noise_var": [1, 1]}, "As 3 blocks of 16 subcarriers in rows, noise_var"),
    ],
)
def test_variables_that_do_not_make_blocks(tmp_path, variables, cause):
    with pytest.raises(ValueError, match=cause):
        load_blocks(write(tmp_path, variables, "v7"))


@pytest.mark.parametrize("form", MAT_FORMATS)
def test_a_matlab_string_says_how_to_save_it(tmp_path, form):
    path = write(tmp_path, GOOD, form)
    add_object(path, "constellation", "string")
    with pytest.raises(ValueError, match=r"constellation .* MATLAB string.*single quotes"):
        load_blocks(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"1,2,3\n" * 100, "not a .npz file or a MAT-file"),
        (b"\x80\x04\x95 a pickle", "not a .npz file or a MAT-file"),
        (b"\x93NUMPY\x01\x00", "numpy.savez"),
        (b"# Created by Octave 9", "save -v7"),
        (b"MATLAB 5.0 MAT-file", "truncated"),
    ],
)
def test_foreign_files(tmp_path, content, cause):
    (tmp_path / "data.mat").write_bytes(content)
    with refused(r"data\.mat", cause):
        load_blocks(tmp_path / "data.mat")


def test_plain_hdf5_gets_advice_for_python(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update(GOOD)
    with pytest.raises(ValueError, match=r"plain HDF5.*numpy\.savez") as caught:
        load_blocks(tmp_path / "data.h5")
    assert "Octave" not in str(caught.value)


def test_what_is_not_a_file(tmp_path):
    with refused("not a regular file"):
        load_blocks(tmp_path)
    with refused("path must be"):
        load_blocks(None)
    with refused("blocks_in", "rows, columns"):
        load_blocks(tmp_path / "data.npz", blocks_in=0)
    with pytest.raises(FileNotFoundError):
        load_blocks(tmp_path / "data.npz")


@pytest.mark.parametrize("form", FORMATS)
def test_truncated_files(tmp_path, form):
    path = write(tmp_path, example(), form)
    whole = path.read_bytes()
    for length in np.linspace(20, len(whole) - 1, 12, dtype=int):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            load_blocks(path)


@pytest.mark.parametrize("form", ["npz", "npz-compressed", "v7"])
def test_a_flipped_bit_never_changes_a_value_unnoticed(tmp_path, form):
    variables = example()
    path = write(tmp_path, {"s": variables} if form == "v7" else variables, form)
    whole, rng, noticed = path.read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(whole), size=60):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            blocks = load_blocks(path)
        except ValueError:
            noticed += 1
        else:
            np.testing.assert_array_equal([b.received for b in blocks], variables["received"])
    assert noticed > 30
