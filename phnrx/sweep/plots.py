"""Figures. They use no pyplot state, and never read a user's text as mathematics."""

import io
import itertools
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._files import replacing
from .results import Point

# Okabe and Ito's colours, which stay distinct for colour-blind readers, and a few more.
_COLOURS = (
    "#000000",
    "#D55E00",
    "#E69F00",
    "#0072B2",
    "#56B4E9",
    "#CC79A7",
    "#009E73",
    "#6B8E23",
    "#7F7F7F",
    "#8C564B",
    "#6A3D9A",
)
_MARKERS = "osD^<>P*Xph"
_ORDER = (
    "no_phase_noise",
    "ignore_phase_noise",
    "vi_one_pass",
    "vi_turbo",
    "vi_damped",
    "vi_unfolded",
    "ep_turbo",
    "ep_unfolded",
    "pilot_cpe",
    "pilot_ici",
    "decision_directed",
)
_AXIS_LABELS = {"ber": "Bit error rate", "fer": "Frame error rate"}


def literal(text: str) -> str:
    """`text` as matplotlib must be given it, to show it as it is."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text  # a legend leaves out labels that start so


def _styles(names: Collection[str]) -> dict[str, dict[str, Any]]:
    """Each named receiver looks the same in every figure; other curves take the looks left over."""
    spare = itertools.cycle([i for i, name in enumerate(_ORDER) if name not in names] or range(len(_ORDER)))
    picks = {name: _ORDER.index(name) if name in _ORDER else next(spare) for name in names}
    return {
        n: {"color": _COLOURS[i], "marker": _MARKERS[i], "markersize": 4.5, "linewidth": 1.3}
        for n, i in picks.items()
    }


def _finish(axes: Axes, x_label: str, y_label: str, title: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(literal(title), fontsize=9, wrap=True)
    axes.grid(which="major", alpha=0.4)
    axes.grid(which="minor", alpha=0.12)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, framealpha=0.9)


def error_rate_figure(
    curves: Mapping[str, Sequence[Point]], rate: str, title: str, by_iteration: Collection[str] = ()
) -> Figure:
    """Semilog curves of "ber" or "fer" with 95% intervals. A point with no errors is an upper bound."""
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.set_yscale("log")
    errors, trials = ("bit_errors", "bits") if rate == "ber" else ("frame_errors", "frames")
    bounded = False
    for (name, curve), style in zip(curves.items(), _styles(curves).values(), strict=True):
        seen = [point for point in curve if point[rate]]
        stages = len(curve[0][f"{errors}_by_iteration"]) if name in by_iteration else 1
        for stage, dashes in zip(range(stages - 1), itertools.cycle((":", "--", "-."))):
            pairs = [(p["snr_db"], n / p[trials]) for p in curve if (n := p[f"{errors}_by_iteration"][stage])]
            label = literal(f"{name}, iteration {stage + 1}")
            axes.plot(
                [x for x, _ in pairs],
                [y for _, y in pairs],
                dashes,
                label=label,
                markerfacecolor="white",
                **style,
            )
        snrs = [point["snr_db"] for point in seen]
        label = literal(name if stages == 1 else f"{name}, iteration {stages}")
        axes.plot(snrs, [point[rate] for point in seen], label=label, **style)
        lows, highs = ([point[f"{rate}_{end}"] for point in seen] for end in ("low", "high"))
        axes.vlines(snrs, lows, highs, color=style["color"], linewidth=0.8, alpha=0.7)
        for point in (point for point in curve if not point[rate]):
            axes.plot(
                point["snr_db"], point[f"{rate}_high"], "v", color=style["color"], markerfacecolor="none"
            )
            bounded = True
    if bounded:
        axes.plot([], [], "v", color="grey", markerfacecolor="none", label="no errors: upper bound")
    if values := [point[rate] or point[f"{rate}_high"] for curve in curves.values() for point in curve]:
        axes.set_ylim(min(values) / 5, min(1.3, 5 * max(values)))
    _finish(axes, "$E_s/N_0$ (dB)", _AXIS_LABELS[rate], title)
    return figure


def scan_figure(
    needed: Mapping[str, Mapping[float, float | None]], key: str, fer: float, title: str
) -> Figure:
    """The SNR that each receiver needs, against a setting. A curve has no point where it never gets there."""
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.subplots()
    for (name, snrs), style in zip(needed.items(), _styles(needed).values(), strict=True):
        axes.plot(
            list(snrs),
            [float("nan") if y is None else y for y in snrs.values()],
            label=literal(name),
            **style,
        )
    x_label = "Phase noise (degrees rms)" if key == "oscillator.rms_deg" else literal(key)
    _finish(axes, x_label, f"$E_s/N_0$ for FER {fer:g} (dB)", title)
    return figure


def coefficient_figure(values: Mapping[str, Sequence[float]]) -> Figure:
    """One small plot for each learned coefficient, against the iteration that uses it."""
    rows = -(-len(values) // 4)
    figure = Figure(figsize=(10, 1.9 * rows), layout="constrained")
    for i, (name, series) in enumerate(values.items(), 1):
        axes = figure.add_subplot(rows, 4, i)
        axes.plot(range(1, len(series) + 1), series, "o-", markersize=3)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        _finish(axes, "iteration", "", name)
    return figure


def constellation_figure(before: np.ndarray, after: np.ndarray) -> Figure:
    """Equalised data subcarriers, without and with the phase correction."""
    figure = Figure(figsize=(7, 3.7), layout="constrained")
    for axes, points, title in zip(figure.subplots(1, 2), (before, after), ("Before", "After"), strict=True):
        axes.plot(points.real, points.imag, ".", markersize=2, alpha=0.6, color=_COLOURS[3])
        axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect="equal")
        _finish(axes, "I", "Q", f"{title} phase correction")
    return figure


def phase_figure(tracks: Mapping[str, np.ndarray], symbol_length: int, sample_rate: float) -> Figure:
    """Phases [symbols, N] of one frame against time, with gaps where the prefixes are."""
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    for (name, track), colour in zip(tracks.items(), ("#7F7F7F", _COLOURS[3])[-len(tracks) :], strict=True):
        gaps = np.pad(track, ((0, 0), (symbol_length - track.shape[1], 0)), constant_values=np.nan).ravel()
        axes.plot(
            np.arange(len(gaps)) / sample_rate * 1e6, np.degrees(gaps), label=name, color=colour, linewidth=1
        )
    _finish(axes, "Time (\N{MICRO SIGN}s)", "Phase (degrees)", "")
    return figure


def as_png(figure: Figure, dpi: int = 200) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        file.write(as_png(figure))
