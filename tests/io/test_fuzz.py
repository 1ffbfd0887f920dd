"""A damaged file gives a result or a one-line error that names it, and nothing else."""

import random
import re

import pytest

from sbgpu import Graph, InputError, Problem
from sbgpu.io import GRAPH_FORMATS, read_graph, read_problem
from tests.io.samples import GRAPHS, SCENARIO, SDPA

SAMPLES = GRAPHS | {
    "scenario": SCENARIO,
    "sdpa": SDPA,
    "named": 'Title\nsource;target;weight\n"a b";c;0,5\nc;d;hard\nd;"a b";1.234,5\n',
    "bare": "a,b\nb,c\nc,a\n",
    "array": "%%MatrixMarket matrix array real general\n2 2\n1\n2\n2\n0\n",
    "general": "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 2 1\n2 1 3\n1 1 2\n",
    "weighted nodes": "3 1 11\n4 2 7\n5 1 7\n6\n",
}
PIECES = [
    *"\n\n\r\t  ,;.\"'#%*{}()|-+_=01239epnc\0\x0c\x1c\xa0²٣ö",
    *[
        "",
        "",
        "",
        "hard",
        "nan",
        "1e308",
        "1e999",
        "-1",
        "99999",
        "9" * 20,
        "9" * 5000,
        "1,000",
        '""',
        "from",
        "to",
    ],
]
OPTIONS = [
    *[{}] * 12,
    *({"format": format} for format in GRAPH_FORMATS),
    *({"duplicates": "sum"}, {"decimal": "comma"}, {"decimal": "point"}, {"header": True}, {"header": False}),
    *({"columns": "2,1"}, {"columns": "source,target,weight"}),
]


def damaged(text, generator):
    for _ in range(generator.choice([1, 1, 2, 3, 8])):
        parts = re.findall(generator.choice([r"(?s).", r"\s|[\w.]+|\S", r".*\n|.+"]), text) or [""]
        place = generator.randrange(len(parts))
        piece = generator.choice(generator.choice([PIECES, PIECES, parts]))
        parts[place : place + generator.choice([0, 1, 1, 1, 2, 1000])] = [piece]
        text = "".join(parts)
    return text


def check(path, sample, generator):
    path.write_bytes(
        damaged(SAMPLES[sample], generator).encode(generator.choice(["utf-8", "cp1252"]), "replace")
    )
    kind = "fap" if sample == "scenario" else generator.choice(["graph", "fap", "qubo"])
    try:
        if sample == "sdpa":
            assert isinstance(read_problem(path), Problem)
        else:
            assert isinstance(read_graph(path, kind=kind, **generator.choice(OPTIONS)), Graph)
    except InputError as error:
        assert str(error).startswith(f"{path}:") and len(str(error).splitlines()) == 1
        assert len(str(error)) < len(str(path)) + 400


@pytest.mark.parametrize("piece", ["1 # ", ",", " ", '"', "1", "1,000", "{", "|", "node", "\n#a,#a", "\n"])
def test_long_runs_of_one_piece(save, piece):
    """A pattern that backtracks would not finish on these."""
    for start, reader in (("a,b,1\n1,1,1,1", read_graph), ("1\n1\n2\n1,1,1,1", read_problem)):
        with pytest.raises(InputError):
            reader(save(f"{start}{piece * 100_000},x y,z\nz"))


@pytest.mark.filterwarnings("ignore:.*cut short", "error::RuntimeWarning")
@pytest.mark.parametrize("sample", SAMPLES)
def test_damaged_files(tmp_path, monkeypatch, sample):
    monkeypatch.setattr("sbgpu.limits.available_memory", lambda: 2**27)
    generator = random.Random(sample)
    for _ in range(300):
        check(tmp_path / "input", sample, generator)
