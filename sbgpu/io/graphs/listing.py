"""Edges as a file lists them, and the rules that make a graph of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sbgpu import limits
from sbgpu.graph import Graph, pair_keys
from sbgpu.io.text.fields import Reals, integers
from sbgpu.io.text.lines import Text, quoted
from sbgpu.io.text.table import Table
from sbgpu.problem.sums import CANCELLED, add_up_exactly, mended

FAP_HARD_ABOVE = 900.0


@dataclass(frozen=True)
class Options:
    """The keywords of `read_graph`."""

    kind: str
    duplicates: str | None
    hard_above: float | None
    decimal: str | None
    header: bool | None
    columns: Sequence[str] | None
    format: str | None = None
    instance: int | None = None


@dataclass(eq=False)
class Listing:
    """Entry e is on line `lines[e]`. Nodes are 0-based; a pair may repeat, and may be a loop."""

    n: int
    lines: np.ndarray
    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray | None
    marked: np.ndarray
    """Per entry, whether its weight is the word `hard`."""
    k: int | None = None
    hard_above: float | None = None
    labels: tuple[str, ...] | None = None
    node_weights: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    k_notes: tuple[str, ...] = ()
    corrections: tuple[str, ...] = ()
    is_matrix: bool = False
    """Whether the file states a matrix, entry by entry, so that the weights of a QUBO are in no doubt."""
    rounded: bool = False
    """Whether a weight may be a rounded sum of the file's numbers."""

    def select(self, keep: np.ndarray) -> "Listing":
        weights = None if self.weights is None else self.weights[keep]
        lines, first, second, marked = (
            part[keep] for part in (self.lines, self.first, self.second, self.marked)
        )
        return replace(self, lines=lines, first=first, second=second, weights=weights, marked=marked)

    def combined(self, weights: np.ndarray, starts: np.ndarray, rule: str | None) -> np.ndarray:
        """The sum, or else the largest, of each run of `weights`. A sum's effects are noted here."""
        if rule != "sum":
            return np.maximum.reduceat(weights, starts)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.add.reduceat(weights, starts)
        self.rounded |= not add_up_exactly(weights)
        group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(weights)))
        if (exact := mended(sums, group, weights)) is None:
            return sums
        self.corrections += (CANCELLED,)
        return exact

    def check_count(self, text: Text, line: int, promised: int, what: str = "edges") -> None:
        """Where edges are listed twice, some programs count the lines and some the edges."""
        found = len(self.lines)
        if found < promised:
            cause = (
                f"the header promises {promised:,} {what} and there are {found:,}: the file may be cut short"
            )
            raise text.error(line, cause)
        if found > promised and len(np.unique(pair_keys(self.n, self.first, self.second))) != promised:
            cause = f"the header on line {line} promises {promised:,} {what} and there are {found:,}"
            raise text.error(self.lines[promised], cause)


class Collector:
    """Gathers entries batch by batch. Either all have a weight, or none has one other than `hard`."""

    def __init__(self, table: Table, options: Options, *, weighted: bool = False) -> None:
        self._table, self._text, self._decimal = table, table.text, options.decimal
        self._weights = Reals(table.text, "weight", options.decimal, table.delimiter, percent=table.names)
        self._weighted = weighted
        self._first_bare: int | None = None
        none = np.zeros(0, np.int32)
        self._parts: list[tuple[np.ndarray, ...]] = [(none, none, none, np.zeros(0, bool))]

    def add(self, lines: np.ndarray, first: np.ndarray, second: np.ndarray, weights: list[str]) -> None:
        marked = np.zeros(len(lines), bool)
        if "hard" in "".join(weights).lower():
            marked[:] = [weight.lower() == "hard" for weight in weights]
            weights = ["1" if hard else weight for weight, hard in zip(weights, marked, strict=True)]
        bare = weights.count("")
        self._weighted |= bare + int(marked.sum()) < len(weights)
        if bare:
            self._first_bare = self._first_bare or int(lines[weights.index("")])
            weights = [weight or "1" for weight in weights]
        self._weights.add(lines, weights)
        if self._weighted and self._first_bare:
            raise self._text.error(self._first_bare, "the weight is missing")
        self._parts.append((lines, first, second, marked))

    def add_numbered(self, n: int, lines: np.ndarray, columns: list[list[str]]) -> None:
        """Columns `i j w`, with nodes from 1 to n."""
        ends = (
            integers(self._text, np.tile(lines, 2), columns[0] + columns[1], "node", 1, n, self._decimal) - 1
        )
        self.add(lines, ends[: len(lines)], ends[len(lines) :], columns[2])

    def add_rest(self, n: int, after: int, width: int = 3) -> None:
        """Every line past `after`, as `i j w` or `i j`."""
        # NumPy's parser is several times faster, and right wherever no comma can be a decimal mark.
        content = self._text.content
        plain = not (
            self._table.delimiter
            or self._decimal == "comma"
            or ("," in content and re.search(r",\d", content))
        )
        for numbers, lines in self._text.batches(after):
            if not (plain and width == 3 and self._add_plain(n, numbers, lines)):
                self.add_numbered(
                    n, numbers, [*self._table.columns(numbers, lines, width), [""] * len(lines)]
                )

    def _add_plain(self, n: int, numbers: np.ndarray, lines: list[str]) -> bool:
        """Add the lines if all are sound. The slower path names any fault."""
        # NumPy warns if all lines are blank. Catching that would change the filters of every thread.
        if not lines[0].strip():
            return False
        try:
            rows = np.loadtxt(lines, comments=None, ndmin=2)
        except ValueError:
            return False
        nodes = rows[:, :2]
        if rows.shape != (len(lines), 3) or self._first_bare or not np.isfinite(rows).all():
            return False
        if nodes.min() < 1 or nodes.max() > n or (nodes != np.rint(nodes)).any():
            return False
        # Node 1.000 may be node 1000.
        if n >= 1000 and nodes.min() <= n / 1000 and re.search(r"\.000[ \t]", "\n".join(lines)):
            return False
        self._weighted = True
        self._weights.add_values(rows[:, 2].copy())
        self._parts.append((numbers, *(nodes.T.astype(np.int32) - 1), np.zeros(len(lines), bool)))
        return True

    def finish(self, n: int) -> Listing:
        lines, first, second, marked = map(np.concatenate, zip(*self._parts, strict=True))
        listing = Listing(n, lines, first, second, self._weights.finish() if self._weighted else None, marked)
        if self._weights.has_percent:
            listing.notes.append("percentages are divided by 100")
        return listing


def to_graph(text: Text, listing: Listing, options: Options, *, mirrored: bool = True) -> Graph:
    """With `mirrored`, a list that gives every edge in both directions alike needs no rule for repeats."""
    n, notes = listing.n, [*text.notes, *listing.notes]
    limits.require_memory(64 * len(listing.lines), f"{text.name}: sorting {len(listing.lines):,} edges")
    weights = np.ones(len(listing.lines)) if listing.weights is None else listing.weights
    hard = _hard_entries(text, listing, weights, options, notes)
    keys = pair_keys(n, listing.first, listing.second)
    order = _sorting(keys)
    keys, weights, hard = keys[order], np.where(hard, 0.0, weights)[order], hard[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    if len(starts) < len(keys):
        rule = options.duplicates
        if rule is None and listing.weights is not None:
            _check_mirrored(text, listing, order, starts, weights, hard, mirrored)
        how = {None: "count once", "sum": "get the sum of their weights", "max": "get their largest weight"}
        notes.append(f"{(np.diff(starts, append=len(keys)) > 1).sum():,} repeated pairs {how[rule]}")
        weights = listing.combined(weights, starts, rule)
        if not (finite := np.isfinite(weights)).all():
            raise text.error(listing.lines[order[starts[np.argmin(finite)]]], "this pair's weights overflow")
        keys, hard = keys[starts], np.logical_or.reduceat(hard, starts)
        weights[hard] = 0.0
    rows, cols = np.divmod(keys, n)
    edge, loops = rows != cols, None
    if not edge.all():
        limits.require_memory(24 * n, f"{text.name}: a diagonal of order {n:,}")
        loops = np.bincount(rows[~edge], weights[~edge], n)
        if options.kind != "qubo":
            notes.append(f"{(~edge).sum():,} loops (from a node to itself) are not counted as edges")
    if text.guessed_encoding and not "".join(listing.labels or ()).isascii():
        notes.append("the file is not UTF-8, so its names were read as Windows-1252 (see --encoding)")
    return Graph(
        n,
        rows[edge],
        cols[edge],
        weights[edge],
        hard=hard[edge] if options.kind == "fap" else None,
        loops=loops,
        node_weights=listing.node_weights,
        labels=listing.labels,
        k=listing.k,
        notes=tuple(notes),
        k_notes=listing.k_notes,
        corrections=listing.corrections,
        rounded=listing.rounded,
    )


def symmetric_part(listing: Listing, terms: Listing | None = None) -> Listing:
    """Of a matrix with no entry listed twice. It gives the same x^T Q x.

    `terms` are what its entries were added up from: those may cancel across the diagonal.
    """
    keys, one, pair = np.unique(pair_keys(listing.n, listing.first, listing.second), True, True)
    weights, halves = _weights_and_halves(listing)
    merged = replace(
        listing.select(one),
        weights=(sums := np.bincount(pair, halves)),
        marked=np.bincount(pair, listing.marked) > 0,
        is_matrix=True,
        rounded=listing.rounded or not add_up_exactly(weights),
    )
    if terms is not None:
        pair = np.searchsorted(keys, pair_keys(terms.n, terms.first, terms.second))
        if (exact := mended(sums, pair, _weights_and_halves(terms)[1])) is not None:
            merged.weights = exact
            merged.corrections = tuple(dict.fromkeys((*merged.corrections, CANCELLED)))
    return merged


def _weights_and_halves(listing: Listing) -> tuple[np.ndarray, np.ndarray]:
    weights = np.ones(len(listing.lines)) if listing.weights is None else listing.weights
    return weights, np.where(listing.first == listing.second, weights, weights / 2)


def _sorting(keys: np.ndarray) -> np.ndarray:
    """Repeats stay in the file's order. Most files have none, and take the faster, unstable sort."""
    order = np.argsort(keys)
    return order if np.diff(keys[order]).all() else np.argsort(keys, kind="stable")


def _hard_entries(
    text: Text, listing: Listing, weights: np.ndarray, options: Options, notes: list[str]
) -> np.ndarray:
    hard = listing.marked
    threshold = listing.hard_above if options.hard_above is None else options.hard_above
    large = int((weights > FAP_HARD_ABOVE).sum())
    if options.kind != "fap":
        if hard.any():
            raise text.error(listing.lines[np.argmax(hard)], "a hard edge has a meaning only for fap")
        if threshold is not None and large:
            notes.append(
                f"{large:,} weights above {FAP_HARD_ABOVE:g} are plain weights: only fap makes them hard"
            )
    elif threshold is not None:
        hard = hard | (weights > threshold)
    elif large and not hard.any():
        notes.append(f"{large:,} weights above {FAP_HARD_ABOVE:g} are soft in this format (see --hard-above)")
    if (impossible := hard & (listing.first == listing.second)).any():
        raise text.error(listing.lines[np.argmax(impossible)], "a hard edge joins a node to itself")
    return hard


def _check_mirrored(
    text: Text,
    listing: Listing,
    order: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    hard: np.ndarray,
    allowed: bool,
) -> None:
    """Refuse repeats, unless every edge comes once in each direction with the same weight."""
    counts = np.diff(starts, append=len(order))
    first, second = listing.first[order], listing.second[order]
    ends = starts + counts - 1
    loop = first[starts] == second[starts]
    alike = (
        (first[starts] == second[ends]) & (weights[starts] == weights[ends]) & (hard[starts] == hard[ends])
    )
    sound = alike & (counts == np.where(loop, 1, 2))
    if allowed and sound.all():
        return
    culprits = starts[(counts > 1) & ~sound]
    culprits = culprits if culprits.size else starts[counts > 1]
    place = culprits[np.argmin(order[culprits + 1])]
    earlier, later = listing.lines[order[place : place + 2]]
    u, v = (quoted(listing.labels[i]) if listing.labels else i + 1 for i in (first[place], second[place]))
    raise text.error(
        later,
        f"lines {earlier} and {later} both join nodes {u} and {v}: "
        "say how to combine their weights with --duplicates sum|max",
    )
