"""Whether a name in a file may be another way to write a name that the study chose."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from habsmc.io.tables.names import name_key

# A slight likeness, as of Gyrodinium to Gymnodinium, is also common between names that are both right.
UNLIKE, SLIGHT, CLOSE = range(3)

WORD = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+")
# Words that make a name less exact, without making it another.
HEDGES = frozenset(("sp", "spp", "sps", "cf", "aff", "group", "complex", "total", "toxin", "toxins"))
TOXIN_GROUPS = (
    re.compile(r"ds[pt]s?|oa|okadaic|dtx|dinophysistoxins?|diarrh.*"),
    re.compile(r"ps[pt]s?|stx|saxitoxins?|paralytic"),
    re.compile(r"as[pt]s?|da|domoic|amnesic"),
)


def words_of(name: str) -> list[str]:
    """Return the words and numbers of a name, without case, accents, punctuation or hedges such as "spp."."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name_key(name)) if not unicodedata.combining(c))
    found = WORD.findall(re.sub(r"(?<=[a-z])-(?=[a-z]{3})|(?<=\b[a-z])\.(?=[a-z]\b)", "", plain))
    words = [f"{float(word):.15g}" if word[0].isdigit() else word for word in found]
    return [word for word in words if word not in HEDGES] or words


def _slips(one: str, other: str, most: int) -> bool:
    """Return whether at most this many letters, added, lost, changed or swapped, make one word the other."""
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    if not (one and other) or not most or abs(len(one) - len(other)) > most:
        return max(len(one), len(other)) <= most
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    rests += [(one[2:], other[2:])] * (one[:2] == other[1::-1])
    return any(_slips(*rest, most - 1) for rest in rests)


def _word_likeness(word: str, chosen: str) -> int:
    shorter = min(len(word), len(chosen))
    if word == chosen or word[0].isdigit() or chosen[0].isdigit():
        return CLOSE if word == chosen else UNLIKE
    if chosen.startswith(word) or (shorter >= 4 and _slips(word, chosen, 1)):
        return CLOSE
    if (
        (shorter >= 7 and _slips(word, chosen, 2))
        or word.startswith(chosen)
        or (shorter >= 5 and word[: shorter - 1] == chosen[: shorter - 1])  # as in "breve" for "brevis"
        or (shorter == 3 and sorted(word) == sorted(chosen))
        or any(group.fullmatch(word) and group.fullmatch(chosen) for group in TOXIN_GROUPS)
    ):
        return SLIGHT
    return UNLIKE


def _likeness(words: Sequence[str], chosen: Sequence[str]) -> int:
    if not (words and chosen):
        return UNLIKE
    # Spaces come and go, as in "Pseudo nitzschia".
    whole, starts = "".join(chosen), ["".join(words[: k + 1]) for k in range(len(words))]
    if whole in starts or (len(chosen) == 1 and any(_word_likeness(s, whole) == CLOSE for s in starts[1:])):
        return CLOSE
    # The name may stop short of the chosen one, as a genus does of its species, or go on beyond it.
    best = min(map(_word_likeness, words, chosen))
    for start in range(1, len(words) - len(chosen) + 1):  # as in "toxic Alexandrium"
        if len(words[start]) >= min(len(chosen[0]), 4):
            best = max(best, min(map(_word_likeness, words[start:], chosen)))
    return CLOSE if sorted(words) == sorted(chosen) else best


def likeness(name: str, chosen: Iterable[str]) -> int:
    """Return how like any of the chosen names or patterns a name is: `UNLIKE`, `SLIGHT` or `CLOSE`."""
    words = words_of(name)
    return max((_likeness(words, words_of(text)) for text in chosen), default=UNLIKE)
