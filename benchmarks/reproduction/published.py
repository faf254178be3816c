"""Figures from Russac, Katsimerou, Bohle, Cappé, Garivier and Koolen, "A/B/n Testing with Control in the
Presence of Subpopulations", NeurIPS 2021. Rows are arms, the control first, and columns are segments.
"""

import numpy as np

FIGURE_2_MEANS = np.array([[0.1, 0.4, 0.3], [0.2, 0.5, 0.2], [0.5, 0.1, 0.1]])
FIGURE_2_SHARES = np.array([0.4, 0.5, 0.1])
FIGURE_2_IMPORTANCES = np.full(3, 1 / 3)

TABLE_1 = {"active": 14_871, "proportional": 15_231, "agnostic": 15_444, "BC-ABC": 15_279, "uniform": 21_586}

BOOKING_MEANS = np.array(
    [[0.0296, 0.0372, 0.0588, 0.0620], [0.0300, 0.0373, 0.0596, 0.0626], [0.0295, 0.0373, 0.0591, 0.0630]]
)
BOOKING_SHARES = np.array([0.1958, 0.2950, 0.2813, 0.2279])
BOOKING_USERS = 14_000_000
BOOKING_TIMES = {"active": 3.98e6, "proportional": 4.06e6, "agnostic": 4.61e6, "oblivious": 4.63e6}
BOOKING_WEIGHTS = {
    "active": np.array(
        [[0.0719, 0.1222, 0.1311, 0.1238], [0.0215, 0.0475, 0.0340, 0.0352], [0.0614, 0.1060, 0.1377, 0.1078]]
    ),
    "proportional": np.array(
        [[0.0814, 0.1269, 0.1289, 0.0889], [0.0230, 0.0355, 0.0457, 0.0277], [0.0914, 0.1326, 0.1067, 0.1113]]
    ),
    "agnostic": np.outer([0.44482, 0.11111, 0.44406], BOOKING_SHARES),
    "oblivious": np.outer([0.44480, 0.11111, 0.44409], BOOKING_SHARES),
}
