#!lua flags=no-writes
-- Returns whether this shard has lost users' records, and whether it has lost counts, each as 0 or 1.
--include shard
--include watch
local bits, _, _, counts_are_lost = check_shard_keys()
return {is_set(bits, RECORDS_LOST) and 1 or 0, (counts_are_lost or is_set(bits, COUNTS_LOST)) and 1 or 0}
