"""Runs OceanTracker for `against_oceantracker.py`, in a Python that need not have habsmc.

Its one argument is a folder with `job.json` and `starts.npy`. It writes `ends.npz` there.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from oceantracker.main import OceanTracker
from oceantracker.shared_info import shared_info


def run(folder: Path, job: dict, starts: np.ndarray, name: str) -> float:
    """Return the CPU seconds of one run."""
    tracker = OceanTracker()
    tracker.settings(
        run_output_dir=str(folder / name),
        time_step=job["step"],
        max_run_duration=job["seconds"],
        write_tracks=False,
        write_dry_cell_flag=False,
        block_dry_cells=False,
        processors=1,
        particle_buffer_initial_size=len(starts) + 1000,
    )
    tracker.add_class("reader", input_dir=job["folder"], file_mask="*.nc")
    tracker.add_class("solver", RK_order=4)
    tracker.add_class("dispersion", A_H=job["diffusivity"])
    tracker.add_class(
        "release_groups",
        name="all",
        points=starts.tolist(),
        start=job["start"],
        allow_release_in_dry_cells=True,
    )
    started = time.process_time()
    tracker.run()
    return time.process_time() - started


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    job, starts = json.loads((folder / "job.json").read_text()), np.load(folder / "starts.npy")
    run(folder, job, starts[:100], "compiling")
    overhead = run(folder, job, starts[:100], "few")
    seconds = run(folder, job, starts, "all") - overhead
    found = {name: shared_info.class_roles.particle_properties[name].data for name in ("x0", "x", "status")}
    count = shared_info.run_info.particles_in_buffer
    np.savez(folder / "ends.npz", seconds=seconds, **{name: values[:count] for name, values in found.items()})
