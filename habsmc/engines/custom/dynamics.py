"""Calls a user's `initial` and `step` functions, and checks all that they return."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from habsmc.engines.custom.seeding import StepGenerator
from habsmc.engines.custom.setting import Setting, as_theta
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.errors import InputError, warn

# The concentrations [particle, site], followed by any hidden arrays [particle, site, ...].
Particles = list[Array]

# Runaway growth stops here, so that a sampler's wildest proposal cannot overflow and then turn into NaN.
CEILING = 1e100
BEFORE_THE_FIRST_STEP = -1
TRIAL_PARTICLES = 64

# A step makes and frees several large arrays. glibc hands such memory back to the system, and each page then
# costs a fault in the next step. Once it has freed one block of this many bytes, it keeps smaller ones.
np.empty(30_000_000, np.uint8)


def quiet_arithmetic() -> np.errstate:
    """Silence numpy in a user's functions. An overflow is capped, and NaN gets an error of its own."""
    return np.errstate(all="ignore")


@inplace_kernel
def _count_outside(values: Array) -> int:
    """Count the values that are NaN, negative or above the ceiling."""
    count = 0
    for index in range(len(values)):
        count += 1 - ((values[index] >= 0.0) & (values[index] <= CEILING))
    return count


def model_error(
    setting: Setting, name: str, step: int, values: Mapping[str, float], fault: str
) -> InputError:
    """Return the error for a fault in the user's function `name`. It says where, and at what parameters."""
    own_name = getattr(getattr(setting.functions, name), "__name__", name)
    called = "" if own_name in (name, "<lambda>") else f" ({own_name})"
    date = setting.problem.calendar.date_of(max(step, 0))
    when = f"before step 1 ({date})" if step == BEFORE_THE_FIRST_STEP else f"at step {step + 1} ({date})"
    parameters = ", ".join(f"{key} = {value:.6g}" for key, value in values.items()) or "none"
    return InputError(f"The model's `{name}` function{called}, {when}, {fault} Its parameters: {parameters}.")


class Dynamics:
    """A user's model at one set of parameter values. It holds a generator, so each thread needs its own."""

    def __init__(self, setting: Setting, values: Mapping[str, float]) -> None:
        self.setting, self.values = setting, values
        self._step, self._generator = setting.functions.step, StepGenerator()
        self._theta = as_theta(values, self._step)

    def start(self, count: int, seed: int) -> Particles:
        """Draw `count` particles from before the first step."""
        initial, shape = self.setting.functions.initial, (count, len(self.setting.problem.sites))
        try:
            returned = initial(as_theta(self.values, initial), self._generator.seeded(seed), shape)
        except Exception as error:
            self._refuse(BEFORE_THE_FIRST_STEP, self._describe(error), error)
        # A function may return an array that it keeps, and `step` is free to write to what it is given.
        return [part.copy() for part in self._checked(returned, shape, BEFORE_THE_FIRST_STEP)]

    def move(self, particles: Particles, step: int, seed: int) -> Particles:
        """Take the particles into `step`. The user's function may overwrite the arrays that it is given."""
        x, now = particles[0] if len(particles) == 1 else tuple(particles), self.setting.now(step)
        try:
            returned = self._step(self._theta, x, self._generator.seeded(seed), now)
        except Exception as error:
            self._refuse(step, self._describe(error), error)
        moved = self._checked(returned, particles[0].shape, step)
        if len(moved) != len(particles):
            self._refuse(step, f"returned {len(moved)} array(s) for {len(particles)}. Return them all.")
        for index in range(1, len(moved)):
            if moved[index].shape != particles[index].shape:
                shapes = f"{moved[index].shape}, where it was given {particles[index].shape}"
                self._refuse(step, f"returned hidden state of shape {shapes}. Keep its shape.")
        return moved

    def _refuse(self, step: int, fault: str, cause: Exception | None = None) -> NoReturn:
        name = "initial" if step == BEFORE_THE_FIRST_STEP else "step"
        raise model_error(self.setting, name, step, self.values, fault) from cause

    def _describe(self, error: Exception) -> str:
        text = f"raised {type(error).__name__}: {str(error).strip().rstrip('.')}."
        if isinstance(error, KeyError):
            text += f" The study's covariates: {', '.join(self.setting.covariates) or 'none'}."
        return text

    def _checked(self, returned: Any, shape: tuple[int, ...], step: int) -> Particles:
        parts = list(returned) if isinstance(returned, tuple) and returned else [returned]
        for index, part in enumerate(parts):
            if not isinstance(part, np.ndarray) or part.dtype.kind not in "fiub":
                kind = f"an array of {part.dtype}" if isinstance(part, np.ndarray) else type(part).__name__
                wanted = f"a numpy array of numbers with the shape {shape}, which is [particle, site]"
                self._refuse(step, f"returned {kind}. Return {wanted}, or a tuple of such arrays.")
            if (part.shape[:2] if index else part.shape) != shape:
                what = "hidden state" if index else "concentrations"
                self._refuse(step, f"returned {what} of shape {part.shape}, not {shape}: [particle, site].")
            parts[index] = part = np.ascontiguousarray(part, None if index else np.float64)
            if not part.flags.writeable:
                parts[index] = part.copy()
            if index and part.dtype.kind == "f" and np.isnan(part.min(initial=0.0)):
                self._refuse_values(step, "NaN in its hidden state", np.isnan(part))
        if _count_outside(parts[0].ravel()):
            if np.isnan(parts[0]).any():
                self._refuse_values(step, "NaN", np.isnan(parts[0]))
            if (lowest := parts[0].min()) < 0:
                self._refuse_values(step, f"a negative concentration, {lowest:.4g},", parts[0] < 0)
            parts[0] = np.minimum(parts[0], CEILING)
        return parts

    def _refuse_values(self, step: int, what: str, faulty: Array) -> NoReturn:
        site = np.argwhere(faulty)[0][1]
        fault = f"returned {what} at site {self.setting.problem.sites.names[site]}."
        covariates = self.setting.covariates.items() if step >= 0 and "NaN" in what else ()
        if missing := [name for name, values in covariates if np.isnan(values[step, site])]:
            fault += f" There is no value of {', '.join(missing)} there by then: add one, or start later."
        self._refuse(step, fault)


def warn_unless_repeatable(setting: Setting, values: Mapping[str, float]) -> None:
    """Warn if a function gives two results from one seed, as it does with numpy's global generator."""
    dynamics = Dynamics(setting, values)
    with quiet_arithmetic():
        starts = [dynamics.start(TRIAL_PARTICLES, 0) for _ in range(2)]
        moved = [dynamics.move([part.copy() for part in starts[0]], 0, 1) for _ in range(2)]
    for name, (first, second) in {"initial": starts, "step": moved}.items():
        if not all(map(np.array_equal, first, second)):
            warn(
                f"The model's `{name}` function gave two results from one seed, so runs cannot be repeated "
                "or resumed exactly. Draw all its random numbers from its argument `rng`."
            )
