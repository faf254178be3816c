"""Characteristic times and oracle weights, computed with SLSQP to a duality gap under 1e-6.

The figures are those of `oracle_cases.json` in the public data. Rows are arms, and the first is the control.
"""

CASES = {
    "booking": {
        "family": "bernoulli",
        "means": [
            [0.0296, 0.0372, 0.0588, 0.062],
            [0.03, 0.0373, 0.0596, 0.0626],
            [0.0295, 0.0373, 0.0591, 0.063],
        ],
        "share": [0.1958, 0.295, 0.2813, 0.2279],
        "importance": [0.1958, 0.295, 0.2813, 0.2279],
        "active": {
            "characteristic_time": 3936355.0,
            "weights": [
                [0.07019, 0.11804, 0.13984, 0.11613],
                [0.02095, 0.03509, 0.04185, 0.0347],
                [0.06649, 0.11223, 0.13325, 0.11124],
            ],
        },
        "proportional": {
            "characteristic_time": 4013342.0,
            "weights": [
                [0.08712, 0.13118, 0.12493, 0.10102],
                [0.02605, 0.03902, 0.03737, 0.03016],
                [0.08263, 0.12479, 0.119, 0.09672],
            ],
        },
        "agnostic": {
            "characteristic_time": 4013353.0,
            "weights": [
                [0.08696, 0.13101, 0.12493, 0.10121],
                [0.02596, 0.03911, 0.0373, 0.03022],
                [0.08288, 0.12488, 0.11908, 0.09647],
            ],
        },
    },
    "figure-2": {
        "family": "bernoulli",
        "means": [[0.1, 0.4, 0.3], [0.2, 0.5, 0.2], [0.5, 0.1, 0.1]],
        "share": [0.4, 0.5, 0.1],
        "importance": [1 / 3, 1 / 3, 1 / 3],
        "active": {
            "characteristic_time": 1750.042,
            "weights": [
                [0.10292, 0.16543, 0.15515],
                [0.09982, 0.13045, 0.09982],
                [0.10642, 0.06998, 0.06998],
            ],
        },
        "proportional": {
            "characteristic_time": 2743.479,
            "weights": [
                [0.13213, 0.22746, 0.04778],
                [0.13592, 0.18455, 0.02978],
                [0.13195, 0.08799, 0.02244],
            ],
        },
        "agnostic": {
            "characteristic_time": 2791.087,
            "weights": [
                [0.18018, 0.22523, 0.04505],
                [0.12514, 0.15643, 0.03129],
                [0.09467, 0.11834, 0.02367],
            ],
        },
    },
    "profit": {
        "family": "gaussian",
        "means": [[10.0, 6.0], [12.0, 7.5], [9.0, 5.6]],
        "share": [0.5, 0.5],
        "importance": [1.0, -1.0],
        "variances": [[4.0, 1.0], [9.0, 1.0], [4.0, 0.25]],
        "active": {
            "characteristic_time": 441.076,
            "weights": [[0.26289, 0.13145], [0.37138, 0.12379], [0.08838, 0.0221]],
        },
        "proportional": {
            "characteristic_time": 528.6626,
            "weights": [[0.18146, 0.23676], [0.25491, 0.22173], [0.06362, 0.04151]],
        },
        "agnostic": {
            "characteristic_time": 532.0448,
            "weights": [[0.18879, 0.18879], [0.24986, 0.24986], [0.06134, 0.06134]],
        },
    },
    "counts": {
        "family": "poisson",
        "means": [[1.0, 3.0], [1.2, 3.1], [0.7, 2.9], [1.0, 3.6]],
        "share": [0.7, 0.3],
        "importance": [0.5, 0.5],
        "active": {
            "characteristic_time": 857.8881,
            "weights": [[0.15464, 0.26468], [0.14858, 0.24192], [0.04543, 0.08842], [0.01864, 0.03769]],
        },
        "proportional": {
            "characteristic_time": 1310.887,
            "weights": [[0.28836, 0.12554], [0.28674, 0.11237], [0.0851, 0.04425], [0.03981, 0.01784]],
        },
        "agnostic": {
            "characteristic_time": 1312.069,
            "weights": [[0.29216, 0.12521], [0.26524, 0.11368], [0.10123, 0.04339], [0.04137, 0.01773]],
        },
    },
}
