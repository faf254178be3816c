#!lua
-- Changes the partitions that the watermark waits for. A new one starts at the watermark, which therefore
-- never falls, and holds it there until somebody reads that partition.
-- ARGV: the number of partitions to add, those, then the partitions to drop.
--include shard
local start, adding = pack(PROGRESS, 0, watermark(), -1), tonumber(ARGV[1])
for index = 2, #ARGV do
  if index <= adding + 1 then call('HSETNX', PARTITIONS, ARGV[index], start) else call('HDEL', PARTITIONS, ARGV[index]) end
end
return 0
