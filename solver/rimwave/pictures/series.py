"""Energy and probes against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from rimwave.decay.fit import line, shifted_line
from rimwave.decay.verdict import whole_energy
from rimwave.pictures.style import as_text, legend_of, panels
from rimwave.support.arrays import Floats


def energy_figure(history: dict[str, Floats], decay: dict[str, Any] | None) -> Figure:
    """`decay` is that of the summary."""
    t, energy = history["t"], history["energy"]
    figure, (budget, semilog, loglog) = panels(1, 3, height=2.7)
    for name in ("energy", "dissipated", "work"):
        budget.plot(t, history[name], label=name)
    balance = energy[0] + history["work"] - history["dissipated"]
    budget.plot(t, balance, "k:", label="initial + work − dissipated")
    budget.set(xlabel="$t$", ylabel="energy")
    figure.legend(*legend_of(budget), loc="outside upper center", ncols=4)
    # The silence before a source sets in would take up most of a logarithmic axis.
    begun = (np.maximum.accumulate(energy) > 1e-2 * energy.max()) | (energy[0] > 0)
    has_potential = "potential" in history and bool(whole_energy(history)[-1] > 0)
    energy = whole_energy(history) if has_potential else energy
    shown = (t > 0) & (energy > 0) & begun
    for axes, power_law in ((semilog, False), (loglog, True)):
        axes.set(xlabel="$t$", ylabel="energy" + " + potential" * has_potential)
        if shown.sum() > 1:
            _draw_decay(axes, t[shown], energy[shown], decay, power_law)
    return figure


def _draw_fit(axes: Axes, t: Floats, energy: Floats, decay: dict[str, Any]) -> None:
    law, (start, end) = decay["law"], decay["window"]
    if (inside := (start <= t) & (t <= end)).sum() < 3:
        return
    t, levels, exponent = t[inside], np.log(energy[inside]), decay.get("exponent") or 0
    fit = line(t, t, levels) if law == "exponential" else shifted_line(t, levels, exponent)
    rate = np.format_float_positional(-decay[f"{law}_rate"], 3, fractional=False, trim="-")
    clock = f"t^{{{exponent:g}}}" if exponent else "t"
    shape = f"t^{{{rate}}}" if law == "power" else f"\\exp({rate}\\,{clock})"
    axes.plot(t, np.exp(fit.curve), "k--", label=f"fit $\\propto {shape}$")
    axes.legend()


def _draw_decay(
    axes: Axes, t: Floats, energy: Floats, decay: dict[str, Any] | None, power_law: bool
) -> None:
    axes.plot(t, energy)
    if decay and decay["law"] in (["power"] if power_law else ["exponential", "stretched"]):
        _draw_fit(axes, t, energy, decay)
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
        highest, top = 0.0, -300.0
        for name in (name for name in traces if name.endswith(f".{field}")):
            in_time.plot(t, traces[name], label=as_text(name[:-2]), linewidth=1)
            if len(t) > 2:
                frequencies, amplitudes = spectrum(t, traces[name])
                levels = 20 * np.log10(amplitudes + 1e-300)
                in_frequency.plot(frequencies, levels, linewidth=1)
                top = max(top, levels.max())
                audible = frequencies[amplitudes >= 1e-3 * amplitudes.max()]
                highest = float(audible.max(initial=highest))
        in_time.set(xlabel="$t$", ylabel=f"${field}$")
        in_frequency.set(xlabel="frequency", ylabel=f"amplitude of ${field}$, dB")
        in_frequency.set(xlim=(0, 1.1 * highest or None), ylim=(top - 80, top + 5))
        in_frequency.legend(*legend_of(in_time))
    return figure
