"""Numbers as people spell them: decimal commas, thousands separators and words for missing.

Ledgers and loggers also put units, currencies and brackets around them, and words for 0 and 1.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1B)}  # digits, signs and marks
STATES = (("false", "true"), ("no", "yes"), ("n", "y"), ("off", "on"))
DECORATED = (
    r"^(?P<open>\(?)(?P<bound>[<>≤≥]?)=?\s*(?P<sign>[-+]?)(?P<prefix>(?:[A-Z]{0,2}[$€£¥₹]\s?)?)"
    r"(?P<digits>[-+]?[.,]?\d(?:[\d.,'’ \xa0\x{202f}]*\d)?)(?P<minus>-?)\)?"
    r"(?P<suffix>(?:[ \xa0]?(?:° ?[CF]|[%‰°€$£µμΩa-zA-Z][^\s\d()]{0,7}[23]?))?)\)?$"
)


@dataclass(frozen=True)
class Style:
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

    def __init__(self, cells: pa.Array, style: Style, bounds: np.ndarray | None = None) -> None:
        self.cells, self.style = cells, style  # null where missing
        self.bounds = bounds  # "<", ">" or "" for each cell
        # The cells that are numbers, under each decimal mark.
        self.fits = {mark: matches(cells, pattern) for mark, pattern in _SPELLINGS.items()}
        self.present = np.asarray(cells.is_valid())
        self.words = self.present & ~(self.fits["."] | self.fits[","])
        self.numeric = 2 * self.words.sum() <= self.present.sum()

    @property
    def mark(self) -> str | None:
        """The decimal mark, if some cell leaves no doubt."""
        points, commas = (int(fit.sum()) for fit in self.fits.values())
        sure = (self.fits["."] != self.fits[","]).any()
        return None if not sure else "." if points >= commas else ","


def narrowed(cells: pa.Array) -> pa.Array:
    """Returns the cells with plain digits in place of the full-width ones of East Asian text."""
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    for wide, plain in FULL_WIDTH.items():
        cells = pc.replace_substring(cells, chr(wide), chr(plain))
    return cells


def surveyed(cells: pa.Array) -> Survey:
    cells = pc.replace_substring(cells, "−", "-")
    survey = Survey(cells, Style())
    if not survey.words.any():
        return survey
    if states := _as_states(cells):
        return states
    odd = cells.filter(survey.words)
    return _undecorated(cells) if matches(odd[:500], DECORATED).any() else survey


def _as_states(cells: pa.Array) -> Survey | None:
    """0 and 1, if the cells are words such as True and False."""
    if str(cells.drop_null()[:1].to_pylist()).lower().strip("[']") not in sum(STATES, ()):
        return None
    words = {word.lower(): word for word in cells.drop_null().unique().to_pylist()}
    for pair in (pair for pair in STATES if set(words) <= set(pair)):
        digits = pc.index_in(pc.ascii_lower(cells), pa.array(pair)).cast(pa.string())
        return Survey(digits, Style(states=tuple(words.get(word, word.title()) for word in pair)))
    return None


def _undecorated(cells: pa.Array) -> Survey:
    """Bare signed digits, their style, and each cell's bound (`<`, `>` or none).

    A unit is only dropped if every number but 0 has the same: 1.2k is not 1.2.
    """
    found = pc.extract_regex(cells, DECORATED)
    part = {field.name: pc.struct_field(found, field.name) for field in found.type}
    zero = pc.match_substring_regex(part["digits"], r"^[0.,]+$")
    prefixes, suffixes = (part[n].filter(pc.invert(zero)).unique() for n in ("prefix", "suffix"))
    units = {(p.strip(), s.strip()) for p in prefixes.to_pylist() for s in suffixes.to_pylist()}
    usable, style = found.is_valid(), Style()
    if len(units) == 1:
        style = Style(prefixes[0].as_py(), suffixes[0].as_py())
    else:
        usable = pc.equal(pc.binary_join_element_wise(part["prefix"], part["suffix"], ""), "")
    usable = usable.fill_null(False)
    marks = pc.binary_join_element_wise(part["open"], part["sign"], part["minus"], "")
    sign = pc.if_else(pc.match_substring_regex(marks, r"[-(]"), "-", "")
    bare = pc.if_else(usable, pc.binary_join_element_wise(sign, part["digits"], ""), cells)
    for name, form in (("open", "({})"), ("minus", "{}-")):
        if pc.any(pc.not_equal(part[name], "")).as_py():
            style = replace(style, negative=form)
    bounds = pc.if_else(usable, part["bound"], "").to_numpy(zero_copy_only=False)
    return Survey(bare, replace(style, bounds=bool((bounds != "").any())), bounds)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))
