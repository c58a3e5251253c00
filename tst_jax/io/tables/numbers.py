"""Numbers as people spell them: decimal commas, thousands separators and words for missing.

Ledgers and loggers also put units, currencies and brackets around them, and words for 0 and 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

Flags = Bool[np.ndarray, " rows"]
Integers = Int[np.ndarray, " rows"]
Numbers = Float[np.ndarray, " rows"]

SAMPLED_CELLS = 2000
MISSING = frozenset([
    "", "?", ".", "-", "--", "---", "–", "—", "\\n", "na", "n/a", "n.a.", "<na>", "nan", "-nan",
    "nat", "nil", "none", "null", "missing", "#n/a", "#na", "#null!", "#num!", "#value!", "#div/0!",
])  # fmt: skip
_SPELLINGS = {
    mark: r"(?i)^[-+]?(inf|infinity|("
    rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’\xa0\x{{202f}}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+"
    r")(e[-+]?\d+)?)$"
    for mark, thousands in (".,", ",.")
}
# The minus of print, and the full-width digits, signs and marks of East Asian text.
PLAIN_SIGNS = str.maketrans("−＋，－．／０１２３４５６７８９：", "-+,-./0123456789:")
STATES = (("false", "true"), ("no", "yes"), ("n", "y"), ("off", "on"))
DECORATED = (
    r"^(?P<open>\(?)(?P<bound>[<>≤≥]?)=?\s*(?P<sign>[-+]?)(?P<prefix>(?:[A-Z]{0,2}[$€£¥₹]\s?)?)"
    r"(?P<digits>[-+]?[.,]?\d(?:[\d.,'’ \xa0\x{202f}]*\d)?)(?P<minus>-?)\)?"
    r"(?P<suffix>(?:[ \xa0]?(?:° ?[CF]|[%‰°€$£µμΩa-zA-Z][^\s\d()]{0,7}[23]?))?)\)?$"
)


@dataclass(frozen=True)
class Style:
    """What stands around a column's numbers, or in their place."""

    prefix: str = ""
    suffix: str = ""
    negative: str = "-{}"
    states: tuple[str, ...] = ()  # the words for 0 and 1
    bounds: bool = False  # some cells are like <0.5

    def spell(self, value: float, decimal: str) -> str:
        if self.states and value in (0, 1):
            return self.states[int(value)]
        digits = self.prefix + repr(abs(value)).removesuffix(".0").replace(".", decimal)
        return (self.negative.format(digits) if value < 0 else digits) + self.suffix


class Survey:
    """Which cells of a column of text are numbers."""

    def __init__(self, cells: pa.Array, style: Style, bounds: pa.Array = None) -> None:
        self.cells = cells  # bare of their style, and null where missing
        self.style = style
        self.bounds = bounds  # "<", ">" or "" for each cell
        self.present = np.asarray(cells.is_valid())
        # The cells that are numbers, under each decimal mark.
        self.fits = {mark: matches(cells, pattern) for mark, pattern in _SPELLINGS.items()}
        points, commas = self.fits.values()
        self.words = self.present & ~(points | commas)
        self.mark = None  # unless some cell leaves no doubt
        if (points != commas).any():
            self.mark = "." if points.sum() >= commas.sum() else ","

    def values(self, mark: str) -> Numbers:
        """Returns the numbers, if all cells fit this decimal mark."""
        digits = pc.replace_substring_regex(self.cells, rf"[^-+\w{mark}]", "")
        return np.asarray(pc.replace_substring(digits, ",", ".").cast("double"))


@dataclass
class Column:
    """The numbers in some cells, as far as those tell without their neighbours."""

    cells: pa.Array | Numbers
    missing: list[str]  # the user's words

    @property
    def is_text(self) -> bool:
        return isinstance(self.cells, pa.StringArray)

    @cached_property
    def plain(self) -> Numbers | None:
        """The numbers, unless some are spelt otherwise than a program does."""
        cells = self._nulled() if self.is_text else self.cells
        if isinstance(cells, np.ndarray):
            return cells
        if isinstance(cells, pa.DurationArray):
            return np.asarray(cells) / np.timedelta64(1, "s")
        try:
            return np.asarray(cells.cast("double", safe=False))
        except pa.ArrowException:
            return None

    @cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of the filled cells are numbers."""
        if self.plain is not None:
            return True
        # A sample is enough to rule out words and dates.
        if not self.is_text or _surveyed(self.sample()).words.mean() >= 0.9:
            return False
        return 2 * self.survey.words.sum() <= self.survey.present.sum()

    @cached_property
    def survey(self) -> Survey:
        return _surveyed(self._nulled())

    def sample(self) -> pa.Array:
        cells = self._nulled().drop_null()
        return cells[:: 1 + len(cells) // SAMPLED_CELLS]

    def _nulled(self) -> pa.Array:
        cells = pc.cast(self.cells, "string")
        if pc.all(pc.string_is_ascii(cells)).as_py() is False:
            for odd, plain in PLAIN_SIGNS.items():
                cells = pc.replace_substring(cells, chr(odd), chr(plain))
        words = pa.array([*MISSING, *map(str.lower, self.missing)])
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), words), None, cells)


def _surveyed(cells: pa.Array) -> Survey:
    survey = Survey(cells, Style())
    odd = cells.filter(survey.words)
    if not odd:
        return survey
    if len(odd) == survey.present.sum():
        words = {word.lower(): word for word in odd.unique()[:20].to_pylist()}
        for pair in STATES:
            if words.keys() <= set(pair):
                digits = pc.index_in(pc.ascii_lower(cells), pa.array(pair)).cast("string")
                return Survey(digits, Style(states=tuple(words.get(x, x.title()) for x in pair)))
    return _undecorated(cells) if matches(odd[:500], DECORATED).any() else survey


def _undecorated(cells: pa.Array) -> Survey:
    """Bare signed digits, their style, and each cell's bound.

    A unit is only dropped if every number but 0 has the same: 1.2k is not 1.2.
    """
    found = pc.extract_regex(cells, DECORATED)
    bracket, bound, sign, prefix, digits, minus, suffix = found.flatten()
    nonzero = matches(digits, "[^0.,]")
    prefixes, suffixes = (x.filter(nonzero).unique().to_pylist() for x in (prefix, suffix))
    one_unit = len({(p.strip(), s.strip()) for p in prefixes for s in suffixes}) == 1
    usable = matches(_glued(prefix, suffix), "" if one_unit else "^$")
    negative = matches(_glued(bracket, sign, minus), "[-(]")
    bare = pc.if_else(usable, _glued(pc.if_else(negative, "-", ""), digits), cells)
    bounds = pc.if_else(usable, bound, "")
    form = "({})" if matches(bracket, ".").any() else "-{}"
    style = Style(
        prefix=prefixes[0] if one_unit else "",
        suffix=suffixes[0] if one_unit else "",
        negative="{}-" if matches(minus, ".").any() else form,
        bounds=bool(matches(bounds, ".").any()),
    )
    return Survey(bare, style, bounds)


def _glued(*parts: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def matches(cells: pa.Array, pattern: str) -> Flags:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))
