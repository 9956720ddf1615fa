"""The keys that settle how a table is read. Every section that names a table has them."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _replacements(value: Any) -> Any:
    def is_text(item: Any) -> bool:
        return isinstance(item, str | int | float) and not isinstance(item, bool)

    if not isinstance(value, Mapping) or not all(
        all(map(is_text, item.values())) if isinstance(item, Mapping) else is_text(item)
        for item in value.values()
    ):
        raise ValueError('should give cells and what to read them as, as in { NTD = "not detected" }')
    return value


AnyCase = BeforeValidator(_lower)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        defer_build=True,
    )


class TableOptions(Section):
    """`section` is empty for a table that no study file names, whose faults no key can mend."""

    section: ClassVar[str] = ""

    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, AnyCase] = None
    replace: Annotated[dict[str, str | dict[str, str]], BeforeValidator(_replacements)] = {}

    def key(self, name: str) -> str:
        return f"{self.section}.{name}"

    def remedy(self, key: str, how: str, otherwise: str) -> str:
        return f"Set {self.key(key)} {how}." if self.section else otherwise
