import numpy as np
import pytest

from rimwave.formula.evaluation import Evaluator
from rimwave.formula.intervals import enclosures
from rimwave.formula.operations import FUNCTIONS
from rimwave.formula.parser import parse
from rimwave.formula.timeline import signals_in, telling_points, timeline

CALLS = {1: "{}(t)", 2: "{}(2, t)", 3: "{}(t > 0.3 and not t > 1, t, -t^3)"}
FORMULAS = [CALLS[operation.arity].format(name) for name, operation in FUNCTIONS.items()]
FORMULAS += ["1/t", "t^2", "t^-2", "t*t - t", "2^t", "atan2(t, -1)", "(t - 1)^3*exp(-t^2)"]


@pytest.mark.parametrize("text", FORMULAS)
def test_bounds_hold_every_value(text):
    random, formula = np.random.default_rng(0), parse(text)
    starts, widths = random.uniform(-5, 5, 300), 10 ** random.uniform(-3, 1, 300)
    low, high = enclosures(formula, {"t": (starts, starts + widths)})[formula]
    times = starts + widths * np.linspace(0, 1, 50)[:, None]
    values = Evaluator(formula, {"x": times})(t=times)
    defined = np.isfinite(values).all(axis=0)
    assert defined.sum() > 5
    assert ((low - 1e-12 <= values) & (values <= high + 1e-12))[:, defined].all()


@pytest.mark.parametrize(
    "pulse",
    [
        "exp(-((t - {t})/{w})^2)",
        "(t - {t})*exp(-((t - {t})/{w})^2)",
        "where(abs(t - {t}) < {w} and x < 0.02, 1, 0)",
        "exp(-((t - {t})/{w})^2 - (x - 0.77)^2/1e-5)",
        "sin(u)*(1 + 0.1/cosh((t - {t})/{w}))",
        "1e6*t^2 + max(0, 1 - abs(t - {t})/{w})",
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_no_pulse_hides_in_a_long_piece(pulse, seed):
    random, x = np.random.default_rng(seed), np.linspace(0, 1, 201)
    end = 10 ** random.uniform(-6, 6)
    t, width = end * random.uniform(0.1, 0.99), end * 10 ** random.uniform(-8, -3)
    widths = []
    for signal in signals_in(parse(pulse.format(t=t, w=width))):
        points = {"x": x[telling_points(signal, {"x": x}, end)]}
        line = timeline(signal, end, 1e-8, points)
        assert len(line.widths) < 400
        widths.append(line.widths[np.searchsorted(line.edges, t) - 1])
    assert min(widths) < 5 * width


def test_pieces_are_as_long_as_the_signal_allows():
    assert len(timeline(parse("(1 + t)^2"), 1e4, 1e-8).widths) == 1
    assert len(timeline(parse("(sin(t)^2 + cos(t)^2)*t"), 10.0, 1e-8).widths) == 1
    widths = timeline(parse("sin(2*pi*t)"), 64.0, 1e-8).widths
    assert 0.3 < widths.min() <= widths.max() < 1
