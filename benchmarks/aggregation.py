"""Time and memory of `aggregate`, `stats` and `export` on a simulated 10° tile in ESA's layout.

Each row is a whole process.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from affine import Affine

SIDE, ROWS = 11250, 250
TRANSFORM = Affine(0.00088888888888, 0, 10, 0, -0.00088888888888, 60)
LAYOUTS = {"tiled": {"tiled": True}, "striped": {}}


def write_tile(path: Path, scale: float, dtype: str, layout: dict[str, bool]) -> None:
    """Speckled values, which are as slow to decompress as a real forest's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    profile = ("GTiff", SIDE, SIDE, 1, "EPSG:4326", TRANSFORM, dtype)
    with rasterio.open(path, "w", *profile, compress="lzw", **layout) as raster:
        for row in range(0, SIDE, ROWS):
            values = (300 * scale * rng.random((1, ROWS, SIDE), np.float32)).astype(dtype)
            raster.write(values, window=((row, row + ROWS), (0, SIDE)))


def simulate(folder: Path) -> None:
    """The tile in two layouts, a forest mask, and a country whose outline has 100,000 points."""
    for name, layout in LAYOUTS.items():
        for variable, scale in (("AGB", 1.0), ("AGB_SD", 0.4)):
            file = f"N60E010_ESACCI-BIOMASS-L4-{variable}-MERGED-100m-2020-fv5.0.tif"
            write_tile(folder / name / file, scale, "uint16", layout)
    write_tile(folder / "forest.tif", 2 / 300, "uint8", LAYOUTS["tiled"])
    angle = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    radius = 4.6 + 0.3 * np.sin(7 * angle) + 0.05 * np.sin(900 * angle)
    ring = np.column_stack([15 + radius * np.cos(angle), 55 + radius * np.sin(angle)]).tolist()
    country = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
    (folder / "country.geojson").write_text(json.dumps(country))


def measure(arguments: str, folder: Path) -> str:
    """A table's cells for one command."""
    with TemporaryDirectory() as out, (folder / "log.txt").open("w") as log:
        command = [sys.executable, "-m", "stacproc", *arguments.format(out=out).split()]
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        sys.exit(f"stacproc {arguments} failed:\n{(folder / 'log.txt').read_text()}")
    cpu = usage.ru_utime + usage.ru_stime
    return f"{seconds:.1f} | {cpu:.1f} | {usage.ru_maxrss * 1024 / 1e6:,.0f}"


def main(folder: Path) -> None:
    """Print the table."""
    if not (folder / "country.geojson").exists():
        with rasterio.Env(GDAL_CACHEMAX=32 * 2**20):  # a child's peak memory starts from ours
            simulate(folder)
    country = "tiled --aoi country.geojson --year 2020"
    cases = {
        "`aggregate` to 0.1°": "aggregate tiled --resolution 0.1 --out {out}",
        "`aggregate` to 0.1°, striped files": "aggregate striped --resolution 0.1 --out {out}",
        "`aggregate` to 0.01°": "aggregate tiled --resolution 0.01 --out {out}",
        "`stats` of 47 million ha": f"stats {country}",
        "the same with a forest mask": f"stats {country} --forest-mask forest.tif",
        "`export` of that area": f"export {country} --format geotiff --out {{out}}",
    }
    print(f"| On {os.cpu_count()} cores | Wall, s | CPU, s | Peak memory, MB |\n|---|---|---|---|")
    for title, arguments in cases.items():
        print(f"| {title} | {measure(arguments, folder)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="keeps the simulated files (about 1 GB)")
    with TemporaryDirectory() as scratch:
        main(Path(parser.parse_args().folder or scratch).resolve())
