"""`simulate`: whole experiments through the planner's own step."""
