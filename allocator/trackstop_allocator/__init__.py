"""Routes users to arms by the latest plan."""
