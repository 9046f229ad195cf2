"""A parameter's value means what it looks like, typed or in a file."""

import math

import pytest

from coexist.cli.values import MAX_FILE_BYTES, read_file, read_value


@pytest.mark.parametrize(
    ("text", "default", "expected"),
    [
        *[
            (text, [8.0], [10.0, 15.0])
            for text in ["[10,15]", "10,15", "10, 15,", "[10 15]", "(10; 15)", ["10", "1.5e1"]]
        ],
        ("10", [8.0], [10.0]),
        ("-5", [8.0], [-5.0]),
        ("\N{MINUS SIGN}5", 0.0, -5.0),
        ("2.5", [0, 1.5], [2.5]),
        ("1,2", [3], [1, 2]),
        ("[]", [], []),
        ("1e-3", 0.5, 0.001),
        (".inf", 0.5, math.inf),
        ("1e3", 100, 1000),
        ("010", 100, 10),
        ("12345678901234567891", 0, 12345678901234567891),
        ("No", True, False),
        ("['cs-an', \"soft\"]", ["direct"], ["cs-an", "soft"]),
        ("1e3", "qpsk", "1e3"),
        ("no", None, "no"),
        ("a, b", None, "a, b"),
        ("null", None, None),
        ("refit", ["closest", "refit"], ["refit"]),
        *[
            (text, {}, {"constellation": "16qam", "n": 64})
            for text in [
                "{constellation: 16qam, n: 64}",
                "constellation=16qam,n=64",
                '{"constellation":"16qam","n":64}',
                {"constellation": "16qam", "n": "64"},
            ]
        ],
        ("a: [1e-1, 2.0], b: null, c: inf", {}, {"a": [0.1, 2.0], "b": None, "c": math.inf}),
        ("{}", {}, {}),
    ],
)
def test_value_takes_the_type_of_its_default(text, default, expected):
    assert repr(read_value("x", text, default)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "default", "message"),
    [
        ("2.5", 100, "x must be a whole number, got '2.5'"),
        ("1e999999999", 100, "whole number"),
        ("1,000", 100, "whole number"),
        ("nan", 0.5, "x must be a number"),
        ("10,,15", [8.0], "each value of x must be a number, got ''"),
        ("0:5:20", [8.0], "must be a number, got '0:5:20'"),
        ("[]", [8.0], "at least one value"),
        (["1", "2"], 0.5, "one value, got the list"),
        ("maybe", True, "true or false"),
        ("a=1, a=2", {}, "a is set twice"),
        ("a=1 b=2", {}, "x must have the form"),
        ("16qam", {}, "x must have the form"),
        (["a"], {}, "x must have the form"),
        ({"a": "1"}, 100, "x takes no names"),
    ],
)
def test_bad_value_is_refused(text, default, message):
    with pytest.raises(ValueError, match=message):
        read_value("x", text, default)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_file_keeps_values_as_text(tmp_path, encoding, newline):
    path = tmp_path / "run.yaml"
    text = "trials: 1e3  # blocks\nsnr_db:\n  - 10\n  - 15\noutput_dir: année\nseed: 010\n"
    path.write_text(text, encoding=encoding, newline=newline)
    expected = {"trials": "1e3", "snr_db": ["10", "15"], "output_dir": "année", "seed": "010"}
    assert read_file(path) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "name: value"),
        (b"trials = 3", "name: value"),
        (b"seed: 1\ntrials: [3", "line 2, is not valid YAML"),
        (b"seed: 1\nseed: 2", "line 2: seed is set twice"),
        (b"snr_db: [[1, 2]]", "line 1: expected a name with one value or a flat list"),
        ("path: année".encode("cp1252"), "not text in UTF-8"),
        pytest.param(b"#" * (MAX_FILE_BYTES + 1), "too large", id="large"),
    ],
)
def test_bad_file_is_refused(tmp_path, content, message):
    path = tmp_path / "run.yaml"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_file(path)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("chirps=false, one_waveform=True", {"chirps": False, "one_waveform": True}),
        ("channel_error=0,0.05,1e-1", {"channel_error": [0, 0.05, 0.1]}),
        ("delay_range=(0.1, 0.5), echoes:2,", {"delay_range": [0.1, 0.5], "echoes": 2}),
        ("a=lab/my.py:f(w=2, k='x'), b b=auto", {"a": "lab/my.py:f(w=2, k='x')", "b b": "auto"}),
        ("{a: lab.rx:f, b: cs-an(recipe=refit)}", {"a": "lab.rx:f", "b": "cs-an(recipe=refit)"}),
    ],
)
def test_a_mapping_holds_truth_values_lists_and_receivers(text, meant):
    assert repr(read_value("setting", text, {})) == repr(meant)
