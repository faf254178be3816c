import numpy as np
import pytest

from trackstop.model.sums import PairedSums, Sums


def sums_of(groups):
    """Each group is an array of rows (y, x)."""

    def each(measure):
        return np.array([measure(*group.T) if len(group) else 0.0 for group in groups])

    return Sums(
        users=each(lambda y, x: len(y)),
        total=each(lambda y, x: y.sum()),
        scatter=each(lambda y, x: ((y - y.mean()) ** 2).sum()),
        nonzero=each(lambda y, x: np.count_nonzero(y)),
        paired=PairedSums(
            total=each(lambda y, x: x.sum()),
            scatter=each(lambda y, x: ((x - x.mean()) ** 2).sum()),
            cross=each(lambda y, x: ((x - x.mean()) * (y - y.mean())).sum()),
        ),
    )


@pytest.mark.parametrize("offset", [0, 1e9])
def test_merged_cells_have_the_sums_of_their_users_taken_together(offset):
    rng = np.random.default_rng(0)
    groups = [offset + rng.normal(index, 1, (size, 2)) for index, size in enumerate((5, 0, 1, 30, 7))]
    merged = sums_of(groups).merged(np.array([0, 3]))
    expected = sums_of([np.concatenate(groups[:3]), np.concatenate(groups[3:])])
    assert merged.users.tolist() == [6, 37]
    assert merged.scatter == pytest.approx(expected.scatter, rel=1e-5)
    assert merged.paired.scatter == pytest.approx(expected.paired.scatter, rel=1e-5)
    assert merged.paired.cross == pytest.approx(expected.paired.cross, rel=1e-5)
