#!lua flags=allow-oom
-- Stamps an empty store. ARGV: the format, the number of shards, the store's id. Returns those in force.
--include control
if call('HEXISTS', META, 'format') == 0 then
  call('HSET', META, 'format', ARGV[1], 'shards', ARGV[2], 'id', ARGV[3])
end
return call('HMGET', META, 'format', 'shards', 'id')
