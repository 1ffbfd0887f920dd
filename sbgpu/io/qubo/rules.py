"""What a QUBO file's numbers mean: by its format, by what it states, and by the options."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from sbgpu import limits
from sbgpu.graph import Graph
from sbgpu.io.detection import read_listing
from sbgpu.io.graphs.listing import Listing, Options, to_graph
from sbgpu.io.marks import marked_format, matrix_market_banner
from sbgpu.io.qubo import layouts
from sbgpu.io.text.fields import Reals
from sbgpu.io.text.lines import Text, quoted
from sbgpu.problem.sums import add_up_exactly

_LEAD = r'(?im)^[ \t"]*+(?P<comment>(?:[#%]++|//|c\b)[ \t;,]*+)?'
_END = r'[ \t;,"]*+$'
_VALUE = r"[ \t:=;,\"]++(?P<value>[-+.\d][-+.,\deEdD]*?)"
_SENSE = _LEAD + r"(?:(?:objective ?)?(?:sense)?[ \t:=]*+)(?P<value>max|min)(?:imi[sz]e|imi[sz]ation)?" + _END
_OFFSET = _LEAD + r"(?:objective[ _]?)?(?:offset|constant)" + _VALUE + _END
_SCALE = _LEAD + "scale" + _VALUE + _END
_VARTYPE = r'(?im)^[ \t"]*+(?P<comment>#).*?vartype[ \t]*[:=][ \t]*(?P<value>[\w.]+)'


@dataclass(frozen=True)
class Rule:
    """None stands for what is left open."""

    source: str
    couplers: str | None = None
    variables: str | None = None
    sense: str | None = None
    offset: float | None = None


_FORMATS = {
    "coo": (layouts.read_coo, Rule("dimod's COO", "once", None, "min")),
    "qbsolv": (layouts.read_qbsolv, Rule("qbsolv's format", "once", "binary", "min")),
    "orlib": (layouts.read_orlib, Rule("OR-Library's format", "twice", "binary", "max")),
}
_MATRIX = Rule("a matrix Q", "twice", "binary", "min")
_BIQ_MAC = Rule("entries of a symmetric Q, as in Biq Mac and QOBLIB", "twice", "binary", "min")


def read_qubo(text: Text, options: Options, given: Rule) -> Graph:
    """The graph of Q, in terms of 0/1 variables, with each coupler counting twice."""
    stated, unknown_tool = _statements(text, options, given)
    name = options.format or _detect(text, options, given, stated, unknown_tool)
    if options.instance not in (None, 1) and name != "orlib":
        raise text.error(None, f"--instance {options.instance} is asked for, and the file holds one")
    if name in _FORMATS:
        reader, usual = _FORMATS[name]
        listing = reader(text, options)
    else:
        listing = read_listing(text, replace(options, format=name))
        usual = _MATRIX if listing.is_matrix else _BIQ_MAC
        if listing.is_matrix and given.couplers:
            raise text.error(None, "--couplers is for lists: this file states every entry of Q")
        if not listing.is_matrix and (unknown_tool or matrix_market_banner(text)):
            usual = Rule("a list of entries", None, "binary", "min")
    if name == "orlib" and not (options.format or options.instance or given.sense or stated.sense):
        raise text.error(
            None,
            "this is OR-Library's layout, whose problems are maximised, while sbgpu qubo minimises: "
            "say which is meant with --sense max|min",
        )
    rule = _settle(text, given, stated, usual)
    if name == "coo":
        # dimod adds up the lines of one pair.
        options = replace(options, duplicates=options.duplicates or "sum")
    _note(listing, rule)
    return _as_binary(text, to_graph(text, listing, options, mirrored=rule.couplers == "twice"), rule)


def _statements(text: Text, options: Options, given: Rule) -> tuple[Rule, bool]:
    """Take in the lines that state the sense, the offset or the kind of variables, as comments or not.

    Also tell whether one of them was no comment: then none of the known programs wrote the file.
    """
    if found := re.search(r"(?im)^[#c] Vars Non-zeros Offset", text.content):
        cause = "write the offset as '# ObjectiveOffset N' and not as a third count, and give --couplers"
        raise text.error(text.line_at(found.start()), cause)
    sense, variables, offset, scale = (
        _stated(text, pattern) for pattern in (_SENSE, _VARTYPE, _OFFSET, _SCALE)
    )
    if not offset and (found := re.search(r"(?im)^[#c] *ObjectiveOffset.*", text.content)):
        raise text.error(text.line_at(found.start()), f"{quoted(found[0])} does not end in a finite number")
    if sense and not sense["comment"] and not offset:
        # A number alone below MAXIMIZE or MINIMIZE.
        offset = re.compile(r"(?m)(?P<comment>)\s*+(?P<value>[-+.\d][-+.,\deEdD]*?)" + _END).match(
            text.content, sense.end()
        )
    if scale and _number(text, scale, "scale", options) != 1:
        raise text.error(text.line_at(scale.start()), "a scale is not read: multiply the entries by it")
    kind = variables and variables["value"].rpartition(".")[2].lower()
    if variables and (kind not in ("binary", "spin") or given.variables not in (None, kind)):
        needed = f"--variables says {given.variables}" if given.variables else "BINARY or SPIN is needed"
        raise text.error(
            text.line_at(variables.start()), f"the vartype is {quoted(variables['value'])}, and {needed}"
        )
    value = _number(text, offset, "offset", options) if offset else None
    bare = [found for found in (sense, offset, scale) if found and not found["comment"]]
    for found in sorted(bare, key=re.Match.start, reverse=True):
        text.blank(*found.span())
    return Rule("the file", None, kind or None, sense["value"].lower() if sense else None, value), bool(bare)


def _stated(text: Text, pattern: str) -> re.Match[str] | None:
    matches = re.finditer(pattern, text.content)
    first = next(matches, None)
    for other in matches:
        if first and other["value"].lower() != first["value"].lower():
            raise text.error(
                text.line_at(other.start()), f"this contradicts line {text.line_at(first.start())}"
            )
    return first


def _number(text: Text, found: re.Match[str], what: str, options: Options) -> float:
    reals = Reals(text, what, options.decimal)
    reals.add(np.array([text.line_at(found.start("value"))]), [found["value"]])
    return float(reals.finish()[0])


def _detect(text: Text, options: Options, given: Rule, stated: Rule, unknown_tool: bool) -> str | None:
    if options.header is not None or options.columns is not None:
        return None
    if name := marked_format(text):
        return name
    if layouts.looks_like_orlib(text):
        return "orlib"
    if layouts.looks_like_coo(text):
        return "edgelist" if unknown_tool or given.couplers else "coo"
    return "coo" if stated.variables else None


def _settle(text: Text, given: Rule, stated: Rule, usual: Rule) -> Rule:
    couplers = given.couplers or usual.couplers
    variables = given.variables or stated.variables or usual.variables
    if couplers is None:
        raise text.error(
            None,
            "a line i j q may add q x_i x_j or twice that to the objective: use --couplers once|twice",
        )
    if variables is None:
        raise text.error(
            None,
            "this looks like dimod's COO, with no line '# vartype=': use --variables binary|spin "
            "(or --format edgelist, in which a coupler counts twice)",
        )
    return Rule(usual.source, couplers, variables, given.sense or stated.sense or usual.sense, stated.offset)


def _note(listing: Listing, rule: Rule) -> None:
    parts = [
        *[f"a coupler counts {rule.couplers}"] * (not listing.is_matrix),
        "the variables are 0 or 1"
        if rule.variables == "binary"
        else "the variables are spins (part 1 is +1)",
        *[f"the offset is {rule.offset or 0:.12g}"] * (rule.offset is not None),
        f"the objective is {rule.sense}imised",
    ]
    listing.notes.append(f"read as {rule.source}: {', '.join(parts)}")
    if replace(rule, source=_BIQ_MAC.source, offset=rule.offset or None) != _BIQ_MAC:
        listing.corrections += ("earlier releases read every QUBO file by Biq Mac's rule",)


def _as_binary(text: Text, graph: Graph, rule: Rule) -> Graph:
    weights, loops, offset = graph.weights, graph.loops, rule.offset or 0.0
    if rule.couplers == "once":
        weights = weights / 2
    with np.errstate(over="ignore", invalid="ignore"):
        if rule.variables == "spin":
            # With s = 2 x - 1: h s = 2 h x - h, and s_i s_j = 4 x_i x_j - 2 x_i - 2 x_j + 1.
            limits.require_memory(48 * graph.n, f"{text.name}: a diagonal of order {graph.n:,}")
            fields = np.zeros(graph.n) if loops is None else loops
            sums = np.bincount(graph.rows, weights, graph.n) + np.bincount(graph.cols, weights, graph.n)
            graph = replace(graph, rounded=graph.rounded or not add_up_exactly(np.append(weights, fields)))
            offset += 2 * weights.sum() - fields.sum()
            weights, loops = 4 * weights, 2 * fields - 4 * sums
        if not math.isfinite(offset + np.abs(weights).sum() + (0 if loops is None else np.abs(loops).sum())):
            raise text.error(None, "the sum of the entries overflows")
    return replace(graph, weights=weights, loops=loops, offset=offset, sense=rule.sense or "min")
