"""What ships beside the code: the notebooks, and what the papers print."""

import csv
import tomllib
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]


def shipped(folder: str) -> Path:
    """`notebooks` or `data`: inside the package in a wheel, beside it in a checkout."""
    inside = PACKAGE / f"_{folder}"
    return inside if inside.is_dir() else PACKAGE.parent / folder


@cache
def papers() -> dict[str, dict[str, str]]:
    return tomllib.loads((shipped("data") / "papers.toml").read_text(encoding="utf-8"))


@cache
def printed(paper: str) -> dict[str, str]:
    """A paper's numbers by id, as text, so that their digits are known."""
    rows = _rows("printed.csv")
    return {row["id"]: row["printed"] for row in rows if row["id"].startswith(f"{paper}/")}


def errata(paper: str) -> list[dict[str, str]]:
    return [row for row in _rows("errata.csv") if row["paper"] == paper]


def _rows(name: str) -> list[dict[str, str]]:
    with (shipped("data") / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
