"""Columns that say of a result in another column that it is below or above a limit.

They are found by what they hold. A bare `<` can only be a qualifier, so the one doubt is whose it is. `ND`
could also be another analyte's result, so under an unknown heading the results must bear it out.
"""

import re
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from habsmc.io.readers.samples.marks import (
    BOUNDS,
    COMMON_WORDS,
    FIGURE,
    QUALIFIER_HEADING,
    Marks,
    bears_out,
    has_counts,
    has_qualifier_heading,
    is_measured,
    own_words,
    read_marks,
    repeats_results,
    spaced_words,
)
from habsmc.io.readers.samples.result_cells import holds_results
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.identifiers import has_label_heading
from habsmc.io.tables.names import column_key, column_stem, column_words
from habsmc.io.tables.notes import listed, quoted
from habsmc.io.tables.numbers import is_blank
from habsmc.io.tables.replacements import TO_FILL, to_paste
from habsmc.io.tables.table import Table
from habsmc.runtime.errors import InputError
from habsmc.study.samples import NON_DETECT

# What can stand between a result and its qualifier, and is no analyte.
PARTICULARS = re.compile(r"\b(units?|uom|limit|[mp]?[drq]l|lo[dqr]|sd|error|uncertainty|dilution)\b")
# What is measured beside the results, and is seldom below a limit.
SURROUNDINGS = re.compile(r"\b(temp\w*|sal|salinity|ph|(?<!secchi )depth|vol|volume|wind|tide)\b")


class Qualifiers:
    """Finds the qualifiers of each of a table's columns of results.

    `values` are the columns to be read, `usual` those with a name such as `result`, and `reserved` those
    that hold the site, the date and the like.
    """

    def __init__(
        self,
        table: Table,
        options: SamplesSection,
        values: Sequence[int],
        usual: Collection[int],
        reserved: Collection[int],
    ) -> None:
        self.table, self.values, self.usual, self.reserved = table, values, usual, reserved
        self.key = options.key("qualifier")
        self.given = [column for name in options.qualifier or () for column in table.named(name)]
        free = [column for column in range(len(table.header)) if column not in (*values, *reserved)]
        free = [
            column
            for column in free
            if has_qualifier_heading(table.header[column]) or not is_measured(table, column)
        ]
        columns = self.given or ([] if options.qualifier == [] else free)
        self.marks = {column: read_marks(table, column) for column in columns}
        self.sure = [column for column, marks in self.marks.items() if self._is_sure(marks)]

    def _is_sure(self, marks: Marks) -> bool:
        """Return whether a column is surely a qualifier, by its signs or by its heading."""
        header, heading = self.table.header, self.table.header[marks.column]
        own, key = own_words(heading), column_key(heading)
        if self.given:
            return True
        if not (marks.has_signs or marks.is_yes_or_no or has_qualifier_heading(heading)):
            return False
        if has_counts(self.table, marks):  # unless the numbers are codes
            return not own and re.search("qual|remark|flag|censor", key) is not None
        if marks.has_signs:
            return True
        if marks.may_be_letters and not re.search("qual|remark", key):
            return False
        others = (*header[: marks.column], *header[marks.column + 1 :])
        named = any(own.intersection(column_words(other)) for other in others)
        return not own or named or "qualifier" in key

    @cached_property
    def analytes(self) -> list[int]:
        """The columns that a qualifier could describe."""

        def could_be(column: int, name: str) -> bool:
            if (
                column in (*self.sure, *self.reserved)
                or has_label_heading(name)
                or PARTICULARS.search(spaced_words(name))
            ):
                return False
            return holds_results(self.table, column) or all(map(is_blank, self.table.distinct(column)[1]))

        return [
            column
            for column, name in enumerate(self.table.header)
            if column in self.values or could_be(column, name)
        ]

    def _named_by(self, qualifier: int) -> list[int]:
        """Return the analytes whose headings are most like the qualifier's, as `PSP` is `PSP flag`."""
        heading, scores = self.table.header[qualifier], {}
        own, key = own_words(heading), column_stem(heading)
        for column in self.analytes:
            stem, words = column_stem(self.table.header[column]), set(column_words(self.table.header[column]))
            rest = key.removeprefix(stem) if key.startswith(stem) else key.removesuffix(stem)
            if stem not in COMMON_WORDS and rest != key and QUALIFIER_HEADING.fullmatch(rest):
                scores[column] = (len(key), 0)
            elif any(not word.isdigit() for word in own & words):
                scores[column] = (len(own & words), -len(words - own - COMMON_WORDS))
        return [column for column, score in scores.items() if score == max(scores.values())]

    def _family(self, qualifier: int) -> set[int]:
        """Return the column, other columns of signs, and those headed alike, as `Mod.1` is."""
        stems = {column: column_stem(self.table.header[column]).rstrip("0123456789") for column in self.marks}
        alike = (column for column, stem in stems.items() if stem and stem == stems[qualifier])
        return {qualifier, *alike, *(column for column in self.sure if self.marks[column].has_signs)}

    def _neighbour(self, qualifier: int, step: int, *, alone: bool) -> int | None:
        """Return the next analyte to one side.

        A qualifier that is `alone` is not taken for the temperature's.
        """
        header, column = self.table.header, qualifier + step
        while 0 <= column < len(header):
            words = spaced_words(header[column])
            passed = (
                column in self.sure or PARTICULARS.search(words) or (alone and SURROUNDINGS.search(words))
            )
            if column in self.values or not passed:
                return column if column in self.analytes else None
            column += step
        return None

    def _beside(self, qualifier: int) -> list[int]:
        """Return the analytes next to a qualifier.

        A table has its qualifiers all before their results or all after, which can rule out one side.
        """
        family = self._family(qualifier)
        sides = [{c: self._neighbour(c, step, alone=len(family) == 1) for c in family} for step in (-1, 1)]
        whole = [side for side in sides if None not in side.values()]
        return [column for side in whole or sides if (column := side[qualifier]) is not None]

    def _fitting(self, qualifier: int, columns: Sequence[int]) -> list[int]:
        return [column for column in columns if bears_out(self.table, self.marks[qualifier], column)]

    def _candidates(self, qualifier: int) -> list[int]:
        """Return the analytes that a qualifier could describe, by its heading and its place."""
        named, beside = self._named_by(qualifier), self._beside(qualifier)
        value, siblings = self.values[0], self._family(qualifier) - {qualifier}
        if named:
            return [column for column in named if column in beside] or named
        if not beside:
            return list(self.values)
        if len(self.values) == 1 and value in self.usual:  # a row has one result, among other numbers
            if any(value in self._beside(sibling) for sibling in siblings):
                return beside
            return (
                [value] if has_qualifier_heading(self.table.header[qualifier]) else sorted({value, *beside})
            )
        if siblings or len(self.values) > 1 or value in beside or self._fitting(qualifier, beside):
            return beside
        return [*beside, value]

    def _owners(self, marks: Marks) -> list[int]:
        """Return the analyte that a qualifier describes, or several if it does not matter which."""
        table, candidates = self.table, self._candidates(marks.column)
        if len(candidates) == 1 or not set(candidates) & set(self.values):
            return candidates
        usual = [column for column in candidates if column in self.usual and column in self.values]
        if not marks.censored.any():
            return usual
        fitting = self._fitting(marks.column, candidates)
        if len(usual) == 1 and len(self._family(marks.column)) == 1 and (usual[0] in fitting or not fitting):
            return usual
        names = listed(table.header[column] for column in candidates)
        doubt = f"{table.name}: {quoted(table.header[marks.column])} could qualify any of {names}"
        remedy = f"Set {self.key} to the column that belongs to the results, or to false if none does."
        if len(fitting) != 1 or (usual and fitting != usual):
            raise InputError(f"{doubt}. {remedy} If its heading comes twice, rename it after its analyte.")
        chosen = quoted(table.header[fitting[0]])
        table.notes.guess(self.key, f"{doubt}, and was taken for {chosen}, whose values fit. {remedy}")
        return fitting

    @cached_property
    def owners(self) -> dict[int, list[int]]:
        """The analytes of each sure qualifier. Those that the study names seldom need a search."""
        given, values = sorted(self.given), list(self.values)
        unnamed = not any(map(self._named_by, given))
        if len(given) == len(values) and (len(given) == 1 or unnamed):
            return {qualifier: [value] for qualifier, value in zip(given, values, strict=True)}
        headings = {self.table.header[column] for column in given}
        if given and len(values) == 1 and unnamed and len(headings) == len(given):
            return dict.fromkeys(given, values)
        return {column: self._owners(self.marks[column]) for column in self.sure}

    def _ask(self, marks: Marks, value: int, *, taken: bool) -> None:
        name, results = (quoted(self.table.header[column]) for column in (marks.column, value))
        example = quoted(marks.texts[np.argmax(np.isin(marks.kinds, BOUNDS))])
        remedy = f"Set {self.key} to it if it does, and else to false."
        verdict = f"{'was' if taken else 'was not'} taken to describe {results}"
        self.table.notes.guess(
            self.key, f"{self.table.name}: {name} holds {example}, and {verdict}. {remedy}"
        )

    def _seems_to_describe(self, marks: Marks, value: int) -> bool:
        """Return whether a column describes an analyte, and holds no other results or remarks."""
        if any(map(FIGURE.search, marks.texts[np.isin(marks.kinds, BOUNDS)])) and not marks.is_yes_or_no:
            return repeats_results(self.table, marks, value)
        counts = has_counts(self.table, marks)
        if counts and not marks.has_signs:
            return False
        named = [column for column in self._named_by(marks.column) if column != marks.column]
        beside = [self._neighbour(marks.column, step, alone=True) for step in (-1, 1)]
        if value not in (named or (*beside, *self.usual)) and (named or len(self.values) > 1 or any(beside)):
            headed = has_qualifier_heading(self.table.header[marks.column])
            if headed and not named and bears_out(self.table, marks, value):
                self._ask(marks, value, taken=False)
            return False
        # Beside a row's one result, "Not detected" spelt out is seldom about anything else.
        spelt_out = value in self.usual and all(
            "detect" in text.lower() for text in marks.texts[marks.kinds == NON_DETECT]
        )
        taken = not counts and bears_out(self.table, marks, value, any_limits=spelt_out)
        if taken or not marks.censored.all():
            self._ask(marks, value, taken=taken)
        return taken

    def _point_out_codes(self, marks: Marks) -> None:
        heading = self.table.header[marks.column]
        if self.given and (unknown := [text for text in marks.unknown_words if not FIGURE.search(text)]):
            raise InputError(
                f"{self.table.name}: the qualifier {quoted(heading)} holds {listed(unknown, 40)}, whose "
                f"meaning is not known. "
                f'Paste this at the end of the study file, and write "<", ">", "=" or "rejected" for each:\n'
                + to_paste(self.table.options, dict.fromkeys(unknown[:100], TO_FILL), heading)
            )
        if unknown := marks.unknown_codes:
            self.table.notes.guess(
                self.key,
                f"{self.table.name}: {quoted(self.table.header[marks.column])} has the codes "
                f"{listed(sorted(unknown))}, which were ignored. Where one means below or above a limit, "
                f'read it as "<" or ">" with {self.table.options.key("replace")}.',
            )

    def of(self, value: int) -> list[Marks]:
        """Return the qualifiers of one of `values`."""
        found = [self.marks[column] for column, owners in self.owners.items() if value in owners]
        if not any(marks.censored.any() for marks in found):
            for marks in (marks for marks in self.marks.values() if marks.censored.any()):
                if marks.column not in self.sure and self._seems_to_describe(marks, value):
                    found.append(marks)
                elif marks.column in self.sure and not found and bears_out(self.table, marks, value):
                    self._ask(marks, value, taken=False)
        for marks in found:
            if marks.column in self.sure:
                self._point_out_codes(marks)
            if (
                len(self.table)
                and marks.censored.all()
                and not (self.given or bears_out(self.table, marks, value))
            ):
                self._ask(marks, value, taken=True)  # it may belong to a column of limits
            if marks.censored.any():
                name, results = (quoted(self.table.header[column]) for column in (marks.column, value))
                self.table.notes.say(
                    f"{self.table.name}: {name} marks which of {results} are below or above a limit."
                )
        return found
