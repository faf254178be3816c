#!lua
-- Tells the shard how to count tallies. One that was retired stays retired.
-- KEYS: the shard's, the writer's. ARGV: the writer's step, then (tally, spec) pairs.
--include shard
take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
for index = 2, #ARGV, 2 do call('HSETNX', SPECS, ARGV[index], ARGV[index + 1]) end
return 0
