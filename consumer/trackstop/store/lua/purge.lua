#!lua flags=allow-oom
-- Tidies every user of some buckets. KEYS: the shard's, then the buckets. Returns how many it finished.
--include shard
--include users
--include tidy
local work, finished = 0, 0
for index = SHARD_KEYS + 1, #KEYS do
  if work >= WORK_AT_ONCE then break end
  local fields = call('HGETALL', KEYS[index])
  for at = 1, #fields, 2 do work = work + tidy(open_record(KEYS[index], fields[at], fields[at + 1])) end
  finished = finished + 1
end
write_waiting()
return finished
