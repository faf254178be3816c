import math

import numpy as np
import pytest

from trackstop.inference.paper.tracking import AdaHedge


def reference(losses):
    """The weights before each round, from the definitions of the mix loss and the mixability gap."""
    total, gap = np.zeros(losses.shape[1]), 0.0
    for loss in losses:
        rate = math.log(len(total)) / gap if gap else math.inf
        weights = np.exp(-rate * (total - total.min())) if gap else 1.0 * (total == total.min())
        weights /= weights.sum()
        yield weights
        mix_loss = -math.log(weights @ np.exp(-rate * loss)) / rate if gap else loss[weights > 0].min()
        gap += weights @ loss - mix_loss
        total += loss


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_each_learner_follows_the_definition_whatever_the_scale_of_its_losses(scale):
    losses = -np.random.default_rng(0).random((200, 4, 2))
    learner = AdaHedge.start(np.ones((4, 2), bool))
    for loss, *expected in zip(losses, reference(losses[..., 0]), reference(losses[..., 1]), strict=True):
        assert pytest.approx(np.array(expected)) == learner.weights.T
        learner = learner.after(scale * loss)


def test_a_barred_expert_changes_nothing():
    losses = np.random.default_rng(1).random((50, 3)) * [1, 1, 0]
    learner = AdaHedge.start(np.array([[True], [True], [False]]))
    for loss, expected in zip(losses, reference(losses[:, :2]), strict=True):
        assert learner.weights[:, 0] == pytest.approx([*expected, 0])
        learner = learner.after(loss[:, None])
