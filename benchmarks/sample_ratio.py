"""How often the sample-ratio check fires on the Upworthy Research Archive (Matias et al., 2021, CC BY 4.0).

Every test in it was meant to be split evenly, and the randomisation was faulty in some weeks.
"""

import csv
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks import study
from trackstop.inference.alarms import find_mismatch

_FAULTY_WEEKS = range(201325, 201402)


def alarms(path: Path) -> dict[bool, list[bool]]:
    """Whether each test raises the alarm, by whether it ran in a faulty week."""
    impressions, faulty = defaultdict(list), {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            impressions[row["test"]].append(float(row["impressions"]))
            faulty[row["test"]] = int(row["test_week"]) in _FAULTY_WEEKS
    raised: dict[bool, list[bool]] = {True: [], False: []}
    for test, by_arm in impressions.items():
        users = np.array(by_arm)[None, :, None]
        raised[faulty[test]].append(find_mismatch(users, np.full(users.shape, 1 / len(by_arm))) is not None)
    return raised


def main() -> None:
    study.print_header("weeks", "tests", "alarms")
    for faulty, raised in alarms(study.DATA / "upworthy.csv").items():
        weeks = "2013-W25 to 2014-W01, faulty" if faulty else "all others"
        study.print_row([weeks, f"{len(raised):,}", study.rate_with_interval(sum(raised), len(raised))])


if __name__ == "__main__":
    main()
