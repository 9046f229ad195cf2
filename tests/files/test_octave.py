"""Files that Octave really writes are read, and Octave can compute with the output."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from coexist.cli.main import main
from coexist.files import load_block_file, load_blocks

OCTAVE = shutil.which("octave-cli")
pytestmark = pytest.mark.skipif(OCTAVE is None, reason="needs Octave")

VARIABLES = """
received = reshape((1:24) + 2i, 8, 3); channel = single(1:8); noise_var = 0.5;
subcarriers = -4:3; fft_size = int32(16); constellation = 'QAM16'; dictionary = eye(8, 2);
names = who()';
"""
# Things that sit beside the blocks. Octave 7 misstates the length of the first four.
BYSTANDERS = {
    "letters": "['tx'; 'rx']",
    "column": "['a'; 'b'; 'c']",
    "cell": "{['tx'; 'rx'], 1, {['ab'; 'cd']}}",
    "structs": "struct('port', {['tx'; 'rx'], ['ab'; 'cd']})",
    "page": "['first '; 'second']",
    "accents": "char([194 181 115])",
    "nothing": "''",
    "no_fields": "struct()",
    "flags": "true(2, 3)",
    "thin": "sparse([1 0; 0 2i])",
}
FOREIGN = {"-text": "save -v7", "-binary": "save -v7", "-hdf5": "save -v7", "-zip": "without -zip"}


def octave(folder, script):
    (folder / "script.m").write_text(script, encoding="utf-8")
    command = [OCTAVE, "--norc", "--no-history", "script.m"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """One run of Octave writes every file."""
    lines = [VARIABLES]
    for version in ("-v6", "-v7"):
        for name, value in BYSTANDERS.items():
            lines += [
                f"a = {value}; z = a;",
                f"save('{version}', 'top_{name}{version}', 'a', names{{:}}, 'z');",
                "s = struct(); s.a = a; for n = names, s.(n{1}) = eval(n{1}); end; s.z = z;",
                f"save('{version}', 'struct_{name}{version}', 's', 'z');",
            ]
        lines += [
            f"noise_var = 7; save('{version}', 'appended{version}', names{{:}});",
            f"noise_var = 0.5; save('{version}', '-append', 'appended{version}', 'noise_var');",
        ]
    lines += [f"save('{option}', 'foreign{option}', names{{:}});" for option in FOREIGN]
    folder = tmp_path_factory.mktemp("octave")
    octave(folder, "\n".join(lines))
    return folder


def assert_holds_the_variables(blocks):
    np.testing.assert_array_equal([b.received for b in blocks], np.r_[1:25].reshape(3, 8) + 2j)
    block = blocks[-1]
    assert (block.noise_var, block.fft_size, len(block.constellation)) == (0.5, 16, 16)
    assert block.channel.tolist() == list(range(1, 9))
    assert block.subcarriers.tolist() == list(range(-4, 4))
    np.testing.assert_array_equal(block.dictionary, np.eye(8, 2))


@pytest.mark.parametrize("version", ["-v6", "-v7"])
@pytest.mark.parametrize("place", ["top", "struct"])
def test_other_variables_do_no_harm(saved, place, version):
    for name in BYSTANDERS:
        recording = load_block_file(saved / f"{place}_{name}{version}")
        assert_holds_the_variables(recording.blocks)
        assert re.search(r"^a\b.*\bz\b", recording.ignored)


@pytest.mark.parametrize("version", ["-v6", "-v7"])
def test_an_appended_value_replaces_the_earlier_one(saved, version):
    assert_holds_the_variables(load_blocks(saved / f"appended{version}"))


@pytest.mark.parametrize("option", FOREIGN)
def test_octaves_own_formats_get_advice(saved, option):
    with pytest.raises(ValueError, match=FOREIGN[option]):
        load_blocks(saved / f"foreign{option}")


def test_a_truncated_file_is_still_noticed(saved, tmp_path):
    whole = (saved / "struct_cell-v6").read_bytes()
    for length in range(130, len(whole), 101):
        (tmp_path / "cut.mat").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"truncated|no variable"):
            load_blocks(tmp_path / "cut.mat")


def test_the_books_matlab_lines_give_back_the_bits(tmp_path):
    page = (Path(__file__).parents[2] / "book/your_data.md").read_text(encoding="utf-8")
    saving, dictionary, loading = re.findall(r"(?s)```matlab\n(.*?)```", page)
    transmit = """
    rand('seed', 1); randn('seed', 1);
    used = [39:64, 2:27]; sent = rand(104, 3) > 0.5; X = zeros(64, 3);
    X(used, :) = ((1 - 2 * sent(1:2:end, :)) + 1i * (1 - 2 * sent(2:2:end, :))) / sqrt(2);
    H = fft([1; 0.3i], 64); sigma2 = 1e-4; pulses = [1 1; 1 -1; -1 1i; 1 1];
    x = ifft(H .* X) + sqrt(sigma2 / 2) * complex(randn(64, 3), randn(64, 3));
    x(21:24, :) += pulses(:, 2);
    """
    octave(tmp_path, transmit + saving + dictionary)
    assert main(["receive", str(tmp_path / "capture.mat"), "-o", str(tmp_path / "clean.mat")]) == 0
    check = """
    assert(islogical(out.bits)); assert(bits, sent(:, 1)); assert(delays, 20, 0.05);
    assert(unique(1 - 2 * bits)', [-1 1]); assert(min(bits - ~sent(:, 1)), -1);
    assert(symbols, X(used, :), 1e-12);
    assert(islogical(out.alarm)); assert(cellstr(out.model), {'soft'; 'soft'; 'soft'});
    """
    octave(tmp_path, transmit + saving + re.sub(r"status = system.*", "", loading) + check)
