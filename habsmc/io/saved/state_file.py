"""`state.nc`: the tracker's state between updates."""

import json
from pathlib import Path

from habsmc.forecasting.tracking import TrackerState
from habsmc.io.saved.netcdf import Format, Group, read_groups, verified_content, write_groups

STATE = Format("state", 1, "Move the file away, and the next update rebuilds the state from the samples.")

DESCRIPTION = (
    "The state of a habsmc tracker. Each group holds the filter's arrays after the step in its variable "
    "`step` (counted from 0); the last is the present one, and the others serve to rewind for late results. "
    "`inputs` fingerprints each step's samples, transport and covariates; `setup` fingerprints the rest."
)


def save_state(state: TrackerState, path: str | Path) -> None:
    """Write atomically. A file that is there but is not a state that can be read is never overwritten."""
    if Path(path).exists():
        verified_content(path, STATE)
    replace_state(state, path)


def replace_state(state: TrackerState, path: str | Path) -> None:
    """Write the state over the old, for a caller that has held the folder's lock since it loaded that."""
    attributes = {"description": DESCRIPTION, "setup": json.dumps(state.setup)}
    groups = {"/": Group({"inputs": state.inputs}, attributes, {"inputs": ("input_step",)})}
    groups |= {f"checkpoint_{number}": Group(arrays) for number, arrays in enumerate(state.checkpoints)}
    write_groups(path, STATE, groups)


def load_state(path: str | Path) -> TrackerState:
    groups = read_groups(path, STATE)
    root = groups.pop("/")
    checkpoints = tuple(groups[f"checkpoint_{number}"].arrays for number in range(len(groups)))
    return TrackerState(json.loads(root.attributes["setup"]), root.arrays["inputs"], checkpoints)
