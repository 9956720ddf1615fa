"""Time habsmc beside an earlier release and its baselines, and print each figure with its target.

Run it on an otherwise idle machine. By default it runs the sections on what users wait for. Only `cold`,
`cold-default`, `report` and `demo` time any compiling.
"""

import argparse
import os
import time
from pathlib import Path

if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before numpy is first imported
    from benchmarks import commands, filters, own_model, programme, samplers, scale, waiting
    from benchmarks.measuring import describe_machine
    from benchmarks.releases import earlier_release

    sections = {
        "block": waiting.block,
        "cold": waiting.cold,
        "cold-default": waiting.cold_default,
        "week": waiting.week,
        "report": waiting.report,
        "demo": waiting.demo,
        "kept": waiting.kept,
        "toxin": programme.toxin,
    }
    usual = list(sections)
    sections |= {
        "start": commands.start,
        "large-week": commands.large_week,
        "philippines": commands.philippines,
        "sites": scale.more_sites,
        "steps": scale.more_steps,
        "bootstrap": filters.bootstrap,
        "own-model": own_model.own_model,
        "guided": filters.guided,
        "classic": samplers.classic,
        "chains": samplers.chains,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/ and files/")
    parser.add_argument("--only", nargs="+", choices=sections, default=usual, help="run these sections")
    parser.add_argument("--earlier", default="012f0bd", help="a revision, or the folder of a checkout")
    parser.add_argument(
        "--days", type=int, default=scale.SEASON, help="a season's length, for sites and steps"
    )
    options = parser.parse_args()
    if not (options.data / "studies").is_dir():
        parser.error(f"{options.data} has no folder studies/")

    print(describe_machine())
    missed = []
    with earlier_release(options.earlier) as options.earlier:
        for name in options.only:
            print(f"\n[{name}] {sections[name].__doc__}", flush=True)
            started = time.perf_counter()
            if not all(list(sections[name](options))):
                missed.append(name)
            print(f"  ({time.perf_counter() - started:.0f} s)", flush=True)
    print(f"\nMissed a target: {', '.join(missed)}." if missed else "\nNo target was missed.")
    if others := [name for name in sections if name not in options.only]:
        print(f"To run the rest, add: --only {' '.join(others)}")
