"""The Matrix Market format, for square real, integer and pattern matrices."""

import re

import numpy as np

from sbgpu import limits
from sbgpu.io.graphs.listing import Collector, Listing, Options, symmetric_part
from sbgpu.io.graphs.rudy import find_header, required_header
from sbgpu.io.marks import matrix_market_banner
from sbgpu.io.text.fields import Reals, header_count
from sbgpu.io.text.lines import Text, quoted
from sbgpu.io.text.table import Table

_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "hermitian"),
)


def read_matrix_market(text: Text, options: Options) -> Listing:
    layout, values, symmetry = _banner(text)
    table = Table.detect(text)
    layout = layout or ("array" if len((find_header(table) or (0, []))[1]) == 2 else "coordinate")
    form = "rows columns entries" if layout == "coordinate" else "rows columns"
    line, header, notes = required_header(table, form, range(len(form.split()), len(form.split()) + 1))
    n, width = (header_count(text, line, size, "the order", 1, limits.MAX_ORDER) for size in header[:2])
    if n != width:
        raise text.error(line, f"the matrix is {n:,} x {width:,}, and a graph needs a square one")
    if layout == "coordinate":
        promised = header_count(text, line, header[2], "the number of entries", 0, limits.MAX_COUNT)
        collector = Collector(table, options, weighted=values not in ("pattern", ""))
        collector.add_rest(n, line, 2 if values == "pattern" else 3)
        listing = collector.finish(n)
        listing.check_count(text, line, promised, "entries")
    else:
        listing, symmetry = _dense(text, line, n, symmetry, options)
    if listing.weights is not None and not (keep := (listing.weights != 0) | listing.marked).all():
        listing = listing.select(keep)
        notes.append(f"{(~keep).sum():,} stored zeros are no edges")
        listing.corrections = ("earlier releases took a stored zero for an edge",)
    above, below = listing.first < listing.second, listing.first > listing.second
    if options.kind == "qubo" and (symmetry == "general" or (not symmetry and above.any() and below.any())):
        terms = listing if options.duplicates == "sum" else None
        listing = symmetric_part(_without_repeats(text, listing, options), terms)
        notes.append("the matrix is general, so Q is its symmetric part, which gives the same x^T Q x")
    listing.notes, listing.is_matrix = notes, listing.is_matrix or bool(symmetry)
    return listing


def _banner(text: Text) -> list[str]:
    """The layout, the kind of values and the symmetry. Some programs leave them out."""
    banner = matrix_market_banner(text)
    if banner is None:
        raise text.error(1, "the line '%%MatrixMarket matrix ...' is missing")
    words = [*re.findall(r"[\w-]+", banner[1].lower()), "", "", "", ""][:4]
    for word, known in zip(words, _WORDS, strict=True):
        if word and word not in known:
            cause = f"the Matrix Market banner has {quoted(word)} where {' or '.join(known)} is needed"
            raise text.error(text.line_at(banner.start()), cause)
    return words[1:]


def _dense(text: Text, line: int, n: int, symmetry: str, options: Options) -> tuple[Listing, str]:
    """The values come column by column, from the diagonal down if the matrix is symmetric."""
    reals, numbers = Reals(text, "entry", options.decimal), [np.zeros(0, int)]
    for lines, (column,) in Table(text, None).batches(line, 1):
        reals.add(lines, column)
        numbers.append(lines)
    values = reals.finish()
    symmetry = symmetry or ("symmetric" if len(values) == n * (n + 1) // 2 else "general")
    promised = n * n if symmetry == "general" else n * (n + 1) // 2
    if len(values) != promised:
        ending = ": the file may be cut short" if len(values) < promised else ""
        raise text.error(
            line, f"the header promises {promised:,} entries and there are {len(values):,}{ending}"
        )
    cols, rows = np.divmod(np.arange(promised), n) if symmetry == "general" else np.triu_indices(n)
    keep = values != 0
    lines = np.concatenate(numbers)
    return Listing(n, lines[keep], rows[keep], cols[keep], values[keep], ~keep[keep]), symmetry


def _without_repeats(text: Text, listing: Listing, options: Options) -> Listing:
    n, first, second = listing.n, listing.first, listing.second
    order = np.lexsort((second, first))
    starts = np.flatnonzero(np.diff(first[order].astype(np.int64) * n + second[order], prepend=-1))
    merged = listing.select(order[starts])
    if len(starts) < len(order):
        if options.duplicates is None:
            place = starts[np.argmax(np.diff(starts, append=len(order)) > 1)]
            earlier, later = listing.lines[order[place : place + 2]]
            raise text.error(
                later, f"lines {earlier} and {later} give the same entry: use --duplicates sum|max"
            )
        weights = np.ones(len(first)) if listing.weights is None else listing.weights
        merged.weights = merged.combined(weights[order], starts, options.duplicates)
        if not np.isfinite(merged.weights).all():
            raise text.error(None, "the sum of a repeated entry overflows")
    return merged
