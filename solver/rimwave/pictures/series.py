"""Energy and probes against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from rimwave.pictures.style import as_text, legend_of, panels
from rimwave.support.arrays import Floats


def energy_figure(history: dict[str, Floats]) -> Figure:
    t, energy = history["t"], history["energy"]
    figure, (budget, semilog, loglog) = panels(1, 3, height=2.7)
    for name in ("energy", "dissipated", "work"):
        budget.plot(t, history[name], label=name)
    balance = energy[0] + history["work"] - history["dissipated"]
    budget.plot(t, balance, "k:", label="initial + work − dissipated")
    budget.set(xlabel="$t$", ylabel="energy")
    figure.legend(*legend_of(budget), loc="outside upper center", ncols=4)
    # The silence before a source sets in would take up most of a logarithmic axis.
    begun = np.maximum.accumulate(energy) > 1e-2 * energy.max()
    shown = (t > 0) & (energy > 0) & begun
    for axes, power_law in ((semilog, False), (loglog, True)):
        axes.set(xlabel="$t$", ylabel="energy")
        if shown.sum() > 1:
            _draw_decay(axes, t[shown], energy[shown], power_law)
    return figure


def decay_rate(t: Floats, energy: Floats, power_law: bool) -> tuple[float, Floats, Floats]:
    """The a of exp(a t), or of t^a, over the second half of the run, and the fitted curve."""
    late = t >= min(t[-1] / 2, t[-2])
    x = np.log(t[late]) if power_law else t[late]
    slope, level = np.polyfit(x - x.mean(), np.log(energy[late]), 1)
    return float(slope), t[late], np.exp(level + slope * (x - x.mean()))


def _draw_decay(axes: Axes, t: Floats, energy: Floats, power_law: bool) -> None:
    rate, times, fitted = decay_rate(t, energy, power_law)
    number = np.format_float_positional(round(rate, 6), 3, fractional=False, trim="-")
    law = f"t^{{{number}}}" if power_law else f"e^{{{number}\\,t}}"
    axes.plot(t, energy)
    axes.plot(times, fitted, "k--", label=f"fit $\\propto {law}$")
    axes.set(xscale="log" if power_law else "linear", yscale="log")
    if energy.max() < 1.2 * energy.min():  # or rounding would fill the picture
        axes.set(ylim=(energy.min() / 1.2, energy.max() * 1.2))
    if energy.max() < 10 * energy.min():
        axes.yaxis.set_major_formatter("{x:.3g}")
        axes.yaxis.set_minor_formatter("{x:.3g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    if power_law and t[-1] < 30 * t[0]:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.legend()


def spectrum(t: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Frequencies and amplitudes, from equal steps and under a Hann window."""
    even = np.interp(np.linspace(t[0], t[-1], len(t)), t, values)
    window = np.hanning(len(t) + 2)[1:-1]
    amplitudes = np.abs(np.fft.rfft((even - even.mean()) * window, 8 * len(t))) * 2 / window.sum()
    return np.fft.rfftfreq(8 * len(t), (t[-1] - t[0]) / (len(t) - 1)), amplitudes


def probe_figure(traces: dict[str, Floats]) -> Figure:
    """A row for u, and one for w, which has other units."""
    t = traces["t"]
    fields = [field for field in "uw" if any(name.endswith(f".{field}") for name in traces)]
    figure, axes = panels(len(fields), 2, height=2.6 * len(fields))
    for field, in_time, in_frequency in zip(fields, axes[::2], axes[1::2], strict=True):
        highest = 0.0
        for name in (name for name in traces if name.endswith(f".{field}")):
            in_time.plot(t, traces[name], label=as_text(name[:-2]), linewidth=1)
            if len(t) > 2:
                frequencies, amplitudes = spectrum(t, traces[name])
                in_frequency.plot(frequencies, amplitudes, linewidth=1)
                audible = frequencies[amplitudes >= 0.01 * amplitudes.max()]
                highest = float(audible.max(initial=highest))
        in_time.set(xlabel="$t$", ylabel=f"${field}$")
        in_frequency.set(xlabel="frequency", ylabel=f"amplitude of ${field}$")
        in_frequency.set(xlim=(0, 1.1 * highest or None), ylim=(0, None))
        in_frequency.legend(*legend_of(in_time))
    return figure
