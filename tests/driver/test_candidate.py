from dataclasses import fields

import pytest

from sbgpu.driver.candidate import Candidate


@pytest.mark.parametrize(("excess", "ratio"), [(0.5, 4.0), (0.0, 1.0)])
def test_the_miss_is_a_number_even_if_the_oracle_saw_no_error(excess, ratio):
    parts = dict.fromkeys(field.name for field in fields(Candidate))
    assert Candidate(**parts | {"level": 1.0, "excess": excess}).miss(3.0) == ratio
