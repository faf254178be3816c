#!lua
-- Returns every partition's progress, and `expired_until`. Reading is one of the writer's steps, so that the writer
-- notices if Redis later loses the state that these offsets describe.
-- KEYS: the shard's, the writer's. ARGV: the writer's step, then partitions to read again from the start.
--include shard
take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
for index = 2, #ARGV do
  local stored = call('HGET', PARTITIONS, ARGV[index])
  if stored then
    local _, time = read_progress(stored)
    call('HSET', PARTITIONS, ARGV[index], pack(PROGRESS, 0, time, -1))
  end
end
return {call('HGETALL', PARTITIONS), expired_until()}
