#!lua
-- Makes ARGV the set of partitions that the watermark waits for. A new one starts at the watermark, which
-- therefore never falls, and holds it there until somebody reads that partition.
-- Returns the (partition, progress) pairs that were dropped.
--include shard
local start, wanted, dropped = pack(PROGRESS, 0, watermark()), {}, {}
for _, partition in ipairs(ARGV) do
  wanted[partition] = true
  call('HSETNX', PARTITIONS, partition, start)
end
for _, partition in ipairs(call('HKEYS', PARTITIONS)) do
  if not wanted[partition] then
    dropped[#dropped + 1] = partition
    dropped[#dropped + 1] = call('HGET', PARTITIONS, partition)
    call('HDEL', PARTITIONS, partition)
  end
end
return dropped
