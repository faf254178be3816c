import pytest

from trackstop_allocator.common.keys import ASSIGNMENT, Keys, user_field
from trackstop_allocator.sticky.claims import UNASSIGNED, Claim, ClaimRunner

FIRST, SECOND = ASSIGNMENT.pack(1, 0, 0), ASSIGNMENT.pack(2, 0, 3)
DAMAGED = 5


@pytest.mark.parametrize("full", [False, True])
def test_each_claim_of_a_batch_gets_its_own_outcome(server, full):
    runner, client = ClaimRunner(Keys()), server.client
    runner.settle(client, [Claim(7, 1, user, FIRST) for user in (1, 2, 3)])
    client.hset(Keys().assignment(7, DAMAGED, 1), user_field(DAMAGED), "x")
    if full:
        client.config_set("maxmemory", 1)
    new = None if full else SECOND
    cases = [
        (1, FIRST, FIRST),
        (2, SECOND, FIRST),
        (3, None, FIRST),
        (4, None, UNASSIGNED),
        (DAMAGED, FIRST, None),
        (6, SECOND, new),
        (6, FIRST, new),
    ]
    claims = [Claim(7, 1, user, proposal) for user, proposal, _ in cases]
    refusals = runner.settle(client, claims)
    assert [claim.outcome for claim in claims] == [outcome for *_, outcome in cases]
    assert (refusals[0], len(refusals)) == ("an assignment is damaged", 3 if full else 1)
