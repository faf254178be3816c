#!lua
-- Adds to the clues of live tallies. KEYS: the shard's, the writer's.
-- ARGV: the writer's step, then (tally, name, number) triples.
--include shard
--include specs
take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
for index = 2, #ARGV, 3 do
  if call('HSTRLEN', SPECS, ARGV[index]) > 0 then
    call('HINCRBY', details_key((read('>I4', ARGV[index]))), ARGV[index + 1], ARGV[index + 2])
  end
end
return 0
