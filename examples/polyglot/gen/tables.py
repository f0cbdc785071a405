"""Writes units.csv out twice: for the C library, and for the manual."""

import csv
from pathlib import Path

with open("units.csv") as file:
    _, *rows = csv.reader(file)
for folder in ("lib", "docs"):
    Path(folder).mkdir(exist_ok=True)
Path("lib/table.inc").write_text("".join(f'{{"{unit}", {metres}}},\n' for unit, metres in rows))
lines = [("unit", "metres"), ("---", "---"), *rows]
Path("docs/table.md").write_text("".join(f"| {unit} | {metres} |\n" for unit, metres in lines))
