"""Time and memory to read a large laboratory export: python scripts/benchmarks/reading_speed.py"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROWS, SITES = 400_000, 386
HEADER = (
    "Sample ID,Station,Sample Date,Latitude,Longitude,Depth (m),Taxon,Cells/L,Temperature,Salinity,"
    "Agency,Method,Comments\n"
)


def write_export(path: Path) -> None:
    """Every row is kept, and has its own id, timestamp and position, which is the slowest case."""
    rng = np.random.default_rng(0)
    site, minutes = rng.integers(SITES, size=ROWS), rng.integers(20 * 365 * 1440, size=ROWS)
    times = (np.datetime64("2005-01-01T00:00") + minutes).tolist()
    counts, noise = rng.lognormal(7, 2.5, ROWS), rng.normal(0, 1, (ROWS, 4))
    with path.open("w") as file:
        file.write(HEADER)
        for row in range(ROWS):
            lat, lon = -41 - site[row] // 20 * 0.02, 174 + site[row] % 20 * 0.02
            count = "<100" if counts[row] < 100 else f'"{counts[row]:,.1f}"'
            file.write(
                f"LAB-{row:08},Station "
                f"{site[row]},{times[row]:%m/%d/%Y %H:%M},{lat + 2e-4 * noise[row, 0]:.6f},"
                f"{lon + 2e-4 * noise[row, 1]:.6f},0.5,Karenia brevis,{count},{15 + noise[row, 2]:.2f},"
                f'{33 + noise[row, 3]:.2f},Regional council,Inverted microscope,"Calm, overcast; bottle '
                f'{row}"\n'
            )


def read_export(study: Path) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    from habsmc.io.readers.study_file import load_study
    from habsmc.report.summary import describe

    fields = describe(load_study(study)).fields
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figures = {
        "file_mb": (study.parent / "export.csv").stat().st_size / 1e6,
        "samples": fields["samples"],
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "peak_mb": peak / 1e6,
    }
    print(json.dumps({name: round(value, 1) for name, value in figures.items()}))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_export(Path(folder, "export.csv"))
        study = Path(folder, "study.toml")
        study.write_text('[samples]\nfile = "export.csv"\n')
        subprocess.run([sys.executable, __file__, study], check=True)  # so that the peak is the reader's own


if __name__ == "__main__":
    read_export(Path(sys.argv[1])) if sys.argv[1:] else main()
