"""Limits far above real use, so that a slip such as the year 2204 is refused before memory is taken."""

from habsmc.runtime.errors import InputError

MAX_SITES = 50_000
MAX_STOCKS = 2_000  # sites times species in [toxin]; each is related to every other
MAX_STEPS = 20_000
MAX_YEARS = 100
MAX_ROWS = 5_000_000
MAX_FILE_BYTES = 1_000_000_000
MAX_TABLE_CELLS = 120_000_000
MAX_LINKS = 100_000_000
MAX_PARTICLES = 10_000_000
MAX_DURATION = 10_000
MAX_ONSET_RATE = 10_000
# Filters and samplers hold arrays of steps by sites, and of particles by sites, at 8 bytes a cell.
MAX_CELLS = 250_000_000


def check_limit(count: float, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,.0f} is over the limit of {limit:,}. {remedy}")


def check_particles(particles: int, sites: int = 1) -> None:
    if particles < 1:
        raise InputError(f"The number of particles must be at least 1, not {particles}.")
    check_limit(particles, MAX_PARTICLES, "The number of particles", "Use fewer.")
    check_limit(particles * sites, MAX_CELLS, f"{particles:,} particles times {sites:,} sites", "Use fewer.")


def check_steps(steps: int, step_days: int, sites: int, span: str) -> None:
    """Raise `InputError` if there are too many steps.

    `span` says in words where the steps come from, such as "From 2024-01-01 to 2204-01-01".
    """
    remedy = "Look for a mistyped date, or set a later time.start"
    check_limit(steps * step_days // 365.25, MAX_YEARS, f"{span}, the number of years", f"{remedy}.")
    remedy += " or a longer time.step_days."
    check_limit(steps, MAX_STEPS, f"{span}, the number of {step_days}-day steps", remedy)
    check_limit(steps * sites, MAX_CELLS, f"{span}, {steps:,} steps times {sites:,} sites", remedy)
