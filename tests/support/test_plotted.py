"""A figure's record changes with what it draws, and not with rounding."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from coexist.support import plotted

X = np.arange(12.0)
Y = np.random.default_rng(0).uniform(1, 2, 12)
DRAWINGS = {
    "line": lambda ax, y: ax.plot(X, y),
    "line across": lambda ax, y: ax.plot(y, X),
    "log": lambda ax, y: ax.semilogy(X, y**20 * 1e-8),
    "far from zero": lambda ax, y: ax.plot(X, 1e4 + y),
    "tiny": lambda ax, y: ax.plot(X, 1e-20 * y),
    "long": lambda ax, y: ax.plot(np.concatenate([y, np.ones(50_000)])),
    "level": lambda ax, y: (ax.plot(X, Y), ax.axhline(y[5])),
    "span": lambda ax, y: (ax.plot(Y, X), ax.axvspan(1.1, y[5])),
    "scatter": lambda ax, y: ax.scatter(X, y),
    "coloured scatter": lambda ax, y: ax.scatter(X, X, c=y),
    "bars": lambda ax, y: ax.bar(X, y),
    "stairs": lambda ax, y: ax.stairs(y),
    "stems": lambda ax, y: ax.vlines(X, 0, y),
    "error bars": lambda ax, y: ax.errorbar(X, Y, y),
    "band": lambda ax, y: ax.fill_between(X, 0, y),
    "image": lambda ax, y: ax.figure.colorbar(ax.imshow(y.reshape(3, 4))),
    "log image": lambda ax, y: ax.imshow(y.reshape(3, 4), norm="log"),
    "mesh": lambda ax, y: ax.pcolormesh(y.reshape(3, 4)),
    "contour": lambda ax, y: ax.contour(y.reshape(3, 4), [1.5, 1.8]),
    "twin": lambda ax, y: ax.twinx().plot(X, y),
    "inset": lambda ax, y: ax.inset_axes((0.1, 0.1, 0.3, 0.3)).plot(X, y),
}


def record(draw, *arguments, **options):
    draw((figure := Figure(**options)).subplots(), *arguments)
    return plotted.record(figure)


def differ(*records, **options):
    return list(plotted.differences(*records, **options))


@pytest.mark.parametrize("kind", DRAWINGS)
def test_one_changed_value_is_found_and_rounding_is_not(kind):
    draw, changed = DRAWINGS[kind], np.where(X == 5, 0.98 * Y, Y)
    stored = record(draw, Y)
    assert not differ(stored, record(draw, Y + 1e-7 * np.sin(X), figsize=(3, 2)))
    assert differ(stored, record(draw, changed))


@pytest.mark.parametrize(
    "other",
    [
        lambda ax: ax.plot(X, 2 * Y, label="a"),  # the same picture, with other ticks
        lambda ax: ax.plot(X, Y, label="b"),
        lambda ax: ax.plot(X[1:], Y[1:], label="a"),
        lambda ax: ax.plot(X, np.where(X == 5, np.nan, Y), label="a"),
        lambda ax: ax.plot(X, Y, X, Y, label="a"),
        lambda ax: None,
    ],
)
def test_a_scaled_renamed_shortened_added_or_lost_curve_is_found(other):
    assert differ(record(lambda ax: ax.plot(X, Y, label="a")), record(other))


def test_rounding_error_on_a_log_axis_may_differ():
    def draw(ax, last):
        ax.semilogy([1, 1e-6, last])

    assert not differ(record(draw, 2e-16), record(draw, 7e-15))
    assert differ(record(draw, 2e-16), record(draw, 1e-9))


def test_a_timed_axis_alone_is_exempt():
    def draw(ax, x, y):
        ax.plot(x, y)

    assert not differ(record(draw, X, Y), record(draw, 3 * X, Y), timed=["panel 1, x"])
    assert differ(record(draw, X, Y), record(draw, 3 * X, Y[::-1]), timed=["panel 1, x"])
