"""Finds the periods within which another system kept one split, from the numbers of users alone.

Arms can be compared only over a time in which the split held. If it changes as rates move, one arm gets
more of the good time. So the minutes of an hour are joined, except across a change of the split.

Shapes use E for epochs, A for arms and J for segments.
"""

from dataclasses import replace

import numpy as np

from trackstop.model.counts import FIRST_HOURLY_EPOCH, FIRST_MINUTE_EPOCH, Counts, MetricCounts
from trackstop.model.sums import Floats, Ints, Sums

_EVIDENCE = 9.0
"""x in the bound d + 2√(dx) + 2x on a χ² with d degrees of freedom (Laurent and Massart, 2000).

With two arms, a steady split passes it at one minute in a million. A needless cut costs almost nothing.
"""


def period_starts(minutes: Ints, users: Floats) -> Ints:
    """The index at which each period starts, for ascending minute epochs [E] and their `users` [E, A, J].

    A period never crosses an hour. Adding each period's users into its first minute leaves them as they
    were, so a store may compact its rows by them.
    """
    hours = (minutes - FIRST_MINUTE_EPOCH) // 60
    starts = np.flatnonzero(np.diff(hours, prepend=hours[:1] - 1))
    running = np.concatenate([np.zeros((1, *users.shape[1:])), users.cumsum(axis=0)])
    begins, ends = starts, np.append(starts[1:], len(minutes))[: len(starts)]
    while len(begins):
        begins, cuts, ends = _strongest_changes(running, begins, ends)
        starts = np.concatenate([starts, cuts])
        begins, ends = np.concatenate([begins, cuts]), np.concatenate([cuts, ends])
    return np.sort(starts)


def join_minutes(counts: Counts) -> Counts:
    """The counts with each period as one epoch, which takes the number of its hour.

    An hour in which the split changed then appears more than once. Counts without minutes are unchanged.
    """
    first = int(counts.epochs.searchsorted(FIRST_MINUTE_EPOCH))
    if first == len(counts.epochs):
        return counts
    starts = np.concatenate(
        [np.arange(first), first + period_starts(counts.epochs[first:], counts.users[first:])]
    )
    epochs = counts.epochs[starts]
    epochs[first:] = FIRST_HOURLY_EPOCH + (epochs[first:] - FIRST_MINUTE_EPOCH) // 60
    order = np.argsort(epochs, kind="stable")

    def join(sums: Sums) -> Sums:
        return sums.merged(starts).map(lambda values: values[order])

    def of_metric(metric: MetricCounts) -> MetricCounts:
        return replace(metric, everyone=join(metric.everyone), mature=join(metric.mature))

    metrics = {label: of_metric(metric) for label, metric in counts.metrics.items()}
    return replace(counts, epochs=epochs[order], goal=of_metric(counts.goal), metrics=metrics)


def _strongest_changes(running: Floats, begins: Ints, ends: Ints) -> tuple[Ints, Ints, Ints]:
    """Of the stretches of minutes [begin, end), those in which the split changed, as begin, cut and end.

    `running` [E + 1, A, J] holds the users before each minute. The test is the likelihood ratio of two splits
    against one, in every segment.
    """
    choices = ends - begins - 1
    stretch = np.arange(len(begins)).repeat(choices)
    first_choice = choices.cumsum() - choices
    cuts = begins[stretch] + 1 + np.arange(len(stretch)) - first_choice[stretch]
    whole = running[ends] - running[begins]
    before = running[cuts] - running[begins[stretch]]
    statistic = 2 * (_fit(before) + _fit(whole[stretch] - before) - _fit(whole)[stretch])
    freedom = np.maximum(np.maximum((whole > 0).sum(axis=1) - 1, 0).sum(axis=1), 1)
    threshold = freedom + 2 * np.sqrt(freedom * _EVIDENCE) + 2 * _EVIDENCE
    best = np.lexsort((-statistic, stretch))[first_choice[choices > 0]]
    best = best[statistic[best] > threshold[stretch[best]]]
    return begins[stretch[best]], cuts[best], ends[stretch[best]]


def _fit(users: Floats) -> Floats:
    """[N]: the log likelihood of `users` [N, A, J] under their own split in each segment."""
    in_segment = users.sum(axis=1, keepdims=True)
    fit: Floats = (users * np.log(np.maximum(users, 1) / np.maximum(in_segment, 1))).sum(axis=(1, 2))
    return fit
