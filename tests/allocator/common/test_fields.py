import numpy as np

from trackstop_allocator.common.fields import read_covariates


def test_covariates_may_be_numpys_numbers_and_need_a_usable_name():
    usable = {"a": np.float32(1.5), "b": np.int64(2), "c": True, "d": " 4 "}
    unusable = {"": 1, "x" * 201: 1, "\ud800": 1, 7: 1, "nan": np.float32("nan"), "huge": 10**400}
    assert read_covariates(usable | unusable) == {"a": 1.5, "b": 2, "c": 1, "d": 4}
