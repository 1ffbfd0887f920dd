import csv
import io

import numpy as np

from sbgpu.discrete import Solution
from sbgpu.io import write_solution


def written(labels, path):
    write_solution(Solution(value=0.0, parts=np.arange(len(labels)), labels=tuple(labels)), path)
    header, *rows = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline=""))
    assert header == ["node", "part"]
    assert [row[1] for row in rows] == [str(part) for part in range(len(labels))]
    return [row[0] for row in rows]


def test_ordinary_names_are_kept(tmp_path):
    names = ["1", "007", "-3", "North, 2", 'say "hi"', "a=b", "O'Hare", "'tis", "two\nlines"]
    assert written(names, tmp_path / "plan.csv") == names
    assert (tmp_path / "plan.csv").read_text().startswith("node,part\n1,0\n")


def test_no_name_becomes_a_formula(tmp_path):
    names = ["=1+1", "+44", "-A1", "@SUM(A1)", " =2", "\tx", "\rx", "'=1+1", "-3+4"]
    assert written(names, tmp_path / "plan.csv") == [f"'{name}" for name in names]


def test_a_semicolon_does_not_start_a_cell(tmp_path):
    written(["a;=1+1"], tmp_path / "plan.csv")
    assert '"a;=1+1"' in (tmp_path / "plan.csv").read_text()


def test_other_alphabets_get_a_byte_order_mark(tmp_path):
    assert written(["Łódź"], tmp_path / "plan.csv") == ["Łódź"]
    assert (tmp_path / "plan.csv").read_bytes().startswith(b"\xef\xbb\xbf")
