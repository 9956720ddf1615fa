"""Time habsmc beside an earlier release and its baselines, and print each figure with its target.

Run it on an otherwise idle machine. Only `toxin`, `report` and `demo` time any compiling.
"""

import argparse
import os
import time
from pathlib import Path

if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before numpy is first imported
    from benchmarks import commands, filters, own_model, programme, samplers, scale, transport, waiting
    from benchmarks.measuring import describe_machine
    from benchmarks.releases import earlier_release

    sections = {"toxin": programme.toxin, "regression": programme.regression, "kept": waiting.kept}
    usual = list(sections)
    sections |= {
        "hazards": programme.hazards,
        "large-week": commands.large_week,
        "fits": waiting.fits,
        "start": commands.start,
        "report": waiting.report,
        "demo": waiting.demo,
        "philippines": commands.philippines,
        "sites": scale.more_sites,
        "steps": scale.more_steps,
        "more-hazards": programme.more_hazards,
        "most-sites": commands.most_sites,
        "transport": transport.more_cells_and_days,
        "bootstrap": filters.bootstrap,
        "own-model": own_model.own_model,
        "guided": filters.guided,
        "classic": samplers.classic,
        "chains": samplers.chains,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder that holds studies/ and files/")
    parser.add_argument("--only", nargs="+", choices=sections, default=usual, help="run these sections")
    parser.add_argument("--earlier", default="012f0bd", help="a revision, or the folder of a checkout")
    parser.add_argument(
        "--days", type=int, default=scale.SEASON, help="a season's length, for sites and steps"
    )
    parser.add_argument("--sites", type=int, help="for most-sites; by default the limit")
    parser.add_argument("--studies", nargs="+", help="for fits; by default two")
    options = parser.parse_args()
    simulated = {"demo", "sites", "steps", "most-sites"}
    if set(options.only) - simulated and not (options.data and (options.data / "studies").is_dir()):
        parser.error(f"Give a folder that holds studies/, or run only {', '.join(sorted(simulated))}.")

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
