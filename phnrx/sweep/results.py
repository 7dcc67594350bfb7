"""results.json and results.csv. The first is also the state from which a sweep resumes."""

import csv
import io
import json
import os
import platform
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from .. import __version__
from .._files import replacing
from .._text import existing_file
from ..link.link import Link
from .counts import Count

FORMAT = 1
MAX_BYTES = 256 << 20
Point = dict[str, Any]


def versions() -> dict[str, str | None]:
    found: dict[str, str | None] = {"phnrx": __version__, "python": platform.python_version()}
    for package in ("torch", "numpy", "numba"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = None
    return found


def make_point(receiver: str, snr_db: float, count: Count, link: Link) -> Point:
    rates = count.rates()
    derived = {
        "goodput": link.bits_per_subcarrier * (1 - rates["fer"]),
        "phase_mse": count.phase_squared_error / count.frames,
    }
    return (
        {"receiver": receiver, "snr_db": snr_db, "ebn0_db": link.ebn0_db(snr_db)}
        | rates
        | derived
        | asdict(count)
    )


def curves(points: list[Point]) -> dict[str, list[Point]]:
    """Each receiver's points, in order of SNR."""
    names = dict.fromkeys(point["receiver"] for point in points)
    return {
        name: sorted((p for p in points if p["receiver"] == name), key=lambda p: p["snr_db"])
        for name in names
    }


def write_results(folder: Path, results: dict[str, Any]) -> None:
    with replacing(folder / "results.json") as file:
        file.write(json.dumps(results, indent=1).encode() + b"\n")
    write_csv(folder / "results.csv", results["points"])


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows([map(_cell, rows[0])] if rows else [])
    writer.writerows([_cell(row.get(key)) for key in rows[0]] for row in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(map(str, value))
    # A spreadsheet would run these as formulas.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def load_results(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a run's results.json, given the file or its folder."""
    file = Path(path).expanduser()
    file = existing_file(file / "results.json" if file.is_dir() else file)
    if file.stat().st_size > MAX_BYTES:
        raise ValueError(f"{file}: larger than the limit of {MAX_BYTES >> 20} MiB")
    try:
        results = json.loads(file.read_bytes())
        found = results["format"]
        if found == FORMAT:
            _ = results["config"]["receivers"], results["identity"].keys()
            for point in results["points"]:
                Count.from_point(point).rates()
                _ = point["receiver"].strip(), [point[key] + 0 for key in ("snr_db", "fer", "ber")]
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"{file}: damaged, or not phnrx results ({type(error).__name__}: {error})") from None
    if found != FORMAT:
        raise ValueError(f"{file}: results format {found!r}; this phnrx reads format {FORMAT}")
    return results
