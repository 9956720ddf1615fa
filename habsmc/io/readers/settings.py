"""The keys of a study, and the checks that need no other file."""

import datetime
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError, model_validator

from habsmc.io.readers.model_section import read_model
from habsmc.io.tables.dates import ORDERS, date_readings
from habsmc.io.tables.grid import is_figures
from habsmc.io.tables.names import suggestion
from habsmc.io.tables.options import AnyCase, Section, TableOptions
from habsmc.runtime.errors import InputError
from habsmc.study.choices import ForecastChoices, ModelChoices
from habsmc.study.toxin import Toxin

Overrides = Iterable[str] | Mapping[str, Any]

LITRES = {"m3": 1e3, "L": 1.0, "km3": 1e12}
# Values of `samples.site` that name no one column.
SITE_PER_COLUMN, SITE_PER_FILE = "{columns}", "{file}"
MAX_STEP_DAYS = 366


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _as_list(value: Any) -> list[Any]:
    items = list(value) if isinstance(value, list | tuple) else [value]
    return [item if isinstance(item, Mapping) else str(item) for item in items]


def _as_list_or_false(value: Any) -> list[Any]:
    if value is True:
        raise ValueError("should be the name of a column, or false")
    return [] if value is False else _as_list(value)


def _one_or_three(value: Any) -> list[Any]:
    columns = _as_list(value)
    if len(columns) not in (1, 3):
        raise ValueError("should be one column, or a list of the year, month and day columns")
    return columns


def as_date(value: Any) -> datetime.date:
    dates = date_readings(str(value)[:10] if isinstance(value, np.datetime64) else str(value))
    if len(set(dates.values())) != 1 or (len(dates) < len(ORDERS) and not str(value)[-4:].isdigit()):
        raise ValueError("should be a date, written as 2024-01-31")
    return next(iter(dates.values()))


def _volume_unit(value: Any) -> Any:
    spelling = str(value).strip().lower().replace("³", "3").replace("^", "")
    return "L" if spelling in ("l", "litre", "litres", "liter", "liters") else spelling


def _column_or_false(value: Any) -> Any:
    if value is True or not isinstance(value, str | int | None):
        raise ValueError("should be the name of a column, or false")
    return value if value is None or value is False else str(value)


def _one_or_several(value: Any) -> Any:
    names = None if value is None else _as_list(value)
    return names[0] if names and len(names) == 1 else names or None


def _columns_or_false(value: Any) -> Any:
    if value is True:
        raise ValueError("should be a list of columns, or false")
    return value if value is None or value is False else _as_list(value)


ColumnOrFalse = Annotated[str | Literal[False] | None, BeforeValidator(_column_or_false)]
Number = BeforeValidator(_not_boolean)
Positive = Annotated[float, Field(gt=0, le=1e300), Number]
Risk = Annotated[float, Field(gt=0, lt=1), Number]
Texts = Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]
DateColumns = Annotated[list[str], BeforeValidator(_one_or_three)]
Date = Annotated[datetime.date, BeforeValidator(as_date)]


class SitesSection(TableOptions):
    section: ClassVar[str] = "sites"

    file: str | None = None
    id: str | None = None
    lon: ColumnOrFalse = None
    lat: ColumnOrFalse = None
    x: ColumnOrFalse = None
    y: ColumnOrFalse = None
    volume: ColumnOrFalse = None
    zone: ColumnOrFalse = None
    harvested: ColumnOrFalse = None
    covariates: Annotated[list[str] | Literal[False] | None, BeforeValidator(_columns_or_false)] = None
    crs: str | None = None
    volume_unit: Annotated[Literal["m3", "L", "km3"], BeforeValidator(_volume_unit)] | None = None
    onset_weights: str | None = None
    land: str | None = None


class TransportSection(TableOptions):
    section: ClassVar[str] = "transport"

    file: Texts | None = None
    dates: Annotated[list[Date], BeforeValidator(_as_list)] | None = None
    rows: Annotated[Literal["source", "destination"], AnyCase] = "source"
    normalise: Annotated[Literal["percent", "rows", "excess"], AnyCase] | None = None
    interval_days: Annotated[float, Field(ge=0.01, le=3660), Number] | None = None
    kernel_km: Annotated[float, Field(ge=1e-6, le=1e5), Number] | None = None


class SamplesSection(TableOptions):
    section: ClassVar[str] = "samples"

    file: Texts | None = None
    site: Annotated[str | list[str] | None, BeforeValidator(_one_or_several)] = None
    date: DateColumns | None = None
    value: Texts | None = None
    qualifier: Annotated[list[str], BeforeValidator(_as_list_or_false)] | None = None
    lon: str | None = None
    lat: str | None = None
    error: str | None = None
    where: dict[str, Texts] = {}
    taxon: dict[str, Texts] = {}
    detection_limit: Positive | str | None = Field(None, union_mode="left_to_right")
    blank: Annotated[Literal["missing", "not_detected"], AnyCase] = "missing"
    combine: Annotated[Literal["replicates", "sum", "max"], AnyCase] | None = None
    within_km: Annotated[float, Field(ge=0, le=20_000), Number] = 0.5

    @property
    def site_heading(self) -> str | None:
        """The heading of the sites' column.

        Where several name a site, it is that of the one made from them.
        """
        return f"{{{' / '.join(self.site)}}}" if isinstance(self.site, list) else self.site

    @model_validator(mode="after")
    def _limit_is_positive(self) -> "SamplesSection":
        if isinstance(self.detection_limit, str) and is_figures(self.detection_limit):
            raise ValueError("detection_limit should be a plain number above 0, or the name of a column")
        return self


class ToxinSection(SamplesSection):
    section: ClassVar[str] = "toxin"

    species: ColumnOrFalse = None
    threshold: Positive | Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    unit: str | None = None
    clear_tests: Annotated[int, Field(ge=1, le=100), Number] = Toxin.clear_tests
    clear_gap_days: Annotated[int, Field(ge=0, le=MAX_STEP_DAYS), Number] = Toxin.clear_gap_days


class CovariatesSection(TableOptions):
    section: ClassVar[str] = "covariates"

    file: Texts | None = None
    site: str | None = None
    date: DateColumns | None = None
    value: Texts | None = None
    outlook: Texts | None = None


class TimeSection(Section):
    start: Date | None = None
    step_days: Annotated[int, Field(ge=1, le=MAX_STEP_DAYS), Number] | None = None


class ForecastSection(Section):
    threshold: Positive | None = None
    closing_level: Positive | None = None
    clear_tests: Annotated[int, Field(ge=1, le=100), Number] = ForecastChoices.clear_tests
    clear_gap_days: Annotated[int, Field(ge=0, le=MAX_STEP_DAYS), Number] = ForecastChoices.clear_gap_days
    close_risk: Risk = ForecastChoices.close_risk
    watch_risk: Risk = ForecastChoices.watch_risk
    next_samples: Annotated[int, Field(ge=0), Number] = ForecastChoices.next_samples
    unit: Annotated[str, Field(min_length=1)] = ForecastChoices.unit

    @model_validator(mode="after")
    def _risks_are_in_order(self) -> "ForecastSection":
        if self.watch_risk > self.close_risk:
            raise ValueError(
                f"watch_risk ({self.watch_risk}) should not be above close_risk ({self.close_risk})"
            )
        return self


SECTIONS: dict[str, type[Section]] = {
    "sites": SitesSection,
    "transport": TransportSection,
    "samples": SamplesSection,
    "toxin": ToxinSection,
    "covariates": CovariatesSection,
    "time": TimeSection,
    "forecast": ForecastSection,
}


@dataclass(frozen=True)
class Settings:
    sites: SitesSection
    transport: TransportSection
    samples: SamplesSection
    toxin: ToxinSection
    covariates: CovariatesSection
    time: TimeSection
    forecast: ForecastSection
    model: ModelChoices


def _parse_override(text: str) -> tuple[str, Any]:
    dotted, equals, value = (part.strip() for part in text.partition("="))
    if not equals or "." not in dotted:
        raise InputError(
            f'--set "{text}" is not of the form section.key=value, as in forecast.threshold=1000.'
        )
    try:
        return dotted, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return dotted, value


def dotted_overrides(overrides: Overrides) -> Mapping[str, Any]:
    """Return overrides as a mapping from dotted keys to values."""
    if isinstance(overrides, Mapping):
        return overrides
    return dict(map(_parse_override, [overrides] if isinstance(overrides, str) else overrides))


def with_overrides(keys: Mapping[str, Any], overrides: Overrides) -> dict[str, Any]:
    """Return a copy of a study's tables with overrides applied: "section.key=value" texts, or a mapping."""
    merged = {
        name.lower(): {key.lower(): item for key, item in table.items()}
        if isinstance(table, Mapping)
        else table
        for name, table in keys.items()
    }
    for dotted, value in dotted_overrides(overrides).items():
        if "." not in dotted and not isinstance(value, Mapping):
            merged[dotted] = value  # `read_settings` says where it belongs
            continue
        name, *path = dotted.split(".", 2)
        section = merged.setdefault(name.lower(), {})
        if not isinstance(section, dict):
            continue
        if len(path) == 2:
            inner = section.get(path[0].lower())
            value = {**(inner if isinstance(inner, Mapping) else {}), path[1].strip('"'): value}
        section.update({path[0].lower(): value} if path else value)
    return merged


def _unknown(name: str, key: str) -> str:
    """Return the message for a key that section `name` does not have; `name` is empty outside any section."""
    homes = [f"{other}.{key}" for other, section in SECTIONS.items() if key in section.model_fields]
    homes = [home for home in homes if not home.startswith("toxin.")] or homes
    own = list(SECTIONS[name].model_fields) if name else [*SECTIONS, "model", "hazards"]
    hint = f"Did you mean {' or '.join(homes)}? " if homes else suggestion(key, own)
    if not name:
        return f'"{key}" is not a section. {hint}The sections are {", ".join(own)}.'
    return f"{name}.{key} is not a key. {hint}The keys of [{name}] are {', '.join(sorted(own))}."


def _fault(name: str, error: Any) -> str:
    if error["type"] == "extra_forbidden":
        return _unknown(name, error["loc"][0])
    reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ").split(", unable")[0]
    if not error["loc"]:
        return f"{name}.{reason}."
    if error["loc"][0] == "threshold" and name == "toxin":
        reason = 'should be a number above 0, or such numbers by species, as in { "Crab*" = 30, "*" = 20 }'
    elif error["type"] == "dict_type":
        reason = 'should give a column and a pattern, as in { species = "Karenia*" }'
    return f"{name}.{error['loc'][0]} is {error['input']!r}, but {reason[0].lower()}{reason[1:]}."


def read_settings(keys: Mapping[str, Any], place: str) -> Settings:
    """Check every section. `place` names the study in messages."""
    sections: dict[str, Any] = {}
    faults = [_unknown("", name) for name in keys if name not in (*SECTIONS, "model")]
    for name in (*SECTIONS, "model"):
        table = keys.get(name, {})
        if not isinstance(table, Mapping):
            faults.append(f"{name} should be a section: write [{name}] on a line, and its keys below.")
            continue
        try:
            sections[name] = SECTIONS[name].model_validate(table) if name in SECTIONS else read_model(table)
        except ValidationError as errors:
            faults += {error["loc"][:1]: _fault(name, error) for error in errors.errors()[::-1]}.values()
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(f"{place}: {fault}" for fault in faults))
    return Settings(**sections)
