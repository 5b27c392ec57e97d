"""Time and memory of `aggregate`, `stats` and `export` on a simulated 10° tile in ESA's layout.

Each row is a whole process.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
import shapely
from affine import Affine

SIDE, ROWS, STANDS = 11250, 250, 50_000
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


def simulate_stands(folder: Path) -> None:
    """50,000 stands that fill one degree, and 20 strata in patches of 30 ha and of 1 ha."""
    rng = np.random.default_rng(0)
    square = shapely.box(10, 59, 11, 60)
    centres = shapely.multipoints(rng.uniform((10, 59), (11, 60), (STANDS, 2)))
    stands = shapely.get_parts(shapely.voronoi_polygons(centres)) & square
    features = [f'{{"type":"Feature","geometry":{text}}}' for text in shapely.to_geojson(stands)]
    text = f'{{"type":"FeatureCollection","features":[{",".join(features)}]}}'
    (folder / "stands.geojson").write_text(text)
    for name, patch in (("strata", 25), ("speckled", 4)):
        classes = np.kron(rng.integers(1, 21, (3600 // patch,) * 2), np.ones((patch, patch)))
        profile = ("GTiff", 3600, 3600, 1, "EPSG:4326", Affine(1 / 3600, 0, 10, 0, -1 / 3600, 60))
        with rasterio.open(folder / f"{name}.tif", "w", *profile, "uint8", tiled=True) as raster:
            raster.write(classes.astype("uint8"), 1)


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
    if not (folder / "stands.geojson").exists():
        with ProcessPoolExecutor(1) as apart:
            apart.submit(simulate_stands, folder).result()
    stands = "stats tiled --aoi stands.geojson --year 2020 --out {out}/stands.csv"
    country = "tiled --aoi country.geojson --year 2020"
    cases = {
        "`aggregate` to 0.1°": "aggregate tiled --resolution 0.1 --out {out}",
        "`aggregate` to 0.1°, striped files": "aggregate striped --resolution 0.1 --out {out}",
        "`aggregate` to 0.01°": "aggregate tiled --resolution 0.01 --out {out}",
        "`stats` of 47 million ha": f"stats {country}",
        "the same with a forest mask": f"stats {country} --forest-mask forest.tif",
        "`stats` of 50,000 polygons": stands,
        "the same with 20 strata": f"{stands} --strata strata.tif",
        "the same in patches of 1 ha": f"{stands} --strata speckled.tif",
        "`export` of the 47 million ha": f"export {country} --format geotiff --out {{out}}",
    }
    print(f"| On {os.cpu_count()} cores | Wall, s | CPU, s | Peak memory, MB |\n|---|---|---|---|")
    for title, arguments in cases.items():
        print(f"| {title} | {measure(arguments, folder)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="keeps the simulated files (about 1 GB)")
    with TemporaryDirectory() as scratch:
        main(Path(parser.parse_args().folder or scratch).resolve())
