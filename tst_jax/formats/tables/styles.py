"""What ledgers and loggers put around a number: units, currencies, brackets, and words for 0/1."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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


def as_states(cells: pa.Array) -> tuple[pa.Array, Style] | None:
    """0 and 1, if the cells are words such as True and False."""
    if str(cells.drop_null()[:1].to_pylist()).lower().strip("[']") not in sum(STATES, ()):
        return None
    words = {word.lower(): word for word in cells.drop_null().unique().to_pylist()}
    for pair in (pair for pair in STATES if set(words) <= set(pair)):
        digits = pc.index_in(pc.ascii_lower(cells), pa.array(pair)).cast(pa.string())
        return digits, Style(states=tuple(words.get(word, word.title()) for word in pair))
    return None


def undecorated(cells: pa.Array) -> tuple[pa.Array, Style, np.ndarray]:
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
    return bare, replace(style, bounds=bool((bounds != "").any())), bounds
