"""`plan`: the users and days until a decision, from normal random walks."""
