"""Time habsmc beside its baselines, and print each ratio, its target and the peak memory.

Run it on an otherwise idle machine. Compiling is never timed, and adds a few minutes to a first run.
The sections `sites` and `steps` take longer than all the rest, and run only when named.
"""

import argparse
import os
import time
from pathlib import Path

if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before numpy is first imported
    from benchmarks import commands, filters, samplers, scale
    from benchmarks.measuring import describe_machine

    sections = {
        "bootstrap": filters.bootstrap,
        "guided": filters.guided,
        "classic": samplers.classic,
        "chains": samplers.chains,
        "start": commands.start,
        "week": commands.week,
        "philippines": commands.philippines,
    }
    quick = list(sections)
    sections |= {"sites": scale.more_sites, "steps": scale.more_steps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/ and files/")
    parser.add_argument("--only", nargs="+", choices=sections, default=quick, help="run these sections")
    parser.add_argument(
        "--days", type=int, default=scale.SEASON, help="a season's length, for sites and steps"
    )
    options = parser.parse_args()
    if not (options.data / "studies").is_dir():
        parser.error(f"{options.data} has no folder studies/")

    print(describe_machine())
    missed = []
    for name in options.only:
        print(f"\n[{name}] {sections[name].__doc__}", flush=True)
        started = time.perf_counter()
        if not all(list(sections[name](options))):
            missed.append(name)
        print(f"  ({time.perf_counter() - started:.0f} s)", flush=True)
    print(f"\nMissed a target: {', '.join(missed)}." if missed else "\nNo target was missed.")
    if others := [name for name in sections if name not in options.only]:
        print(f"To run the rest, add: --only {' '.join(others)}")
