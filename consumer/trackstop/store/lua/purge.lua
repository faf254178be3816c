#!lua flags=allow-oom
-- Tidies every user of some of a new store's buckets, and of all that have been split from them.
-- ARGV: the number of the first, the number of shards. Returns the number to go on from.
--include shard
--include records
--include tidy
local first, shards, work = tonumber(ARGV[1]), tonumber(ARGV[2]), 0
while first < FIRST_SIZE and work < WORK_AT_ONCE do
  for number = first, (growing and size * GROWTH or size) - 1, FIRST_SIZE do
    local bucket = format(BUCKET_NAME, number)
    local fields = call('HGETALL', bucket)
    for at = 1, #fields, 2 do work = work + tidy(bucket, fields[at], fields[at + 1]) end
    work = work + 0.5
  end
  first = first + shards
end
write_records()
-- If no tally is live, this pass has dropped all that waited, but for the rest of paged records, which is due.
if first >= FIRST_SIZE and listeners_of(EVERY_EVENT) == '' and all_tallies_listen() then
  call('ZREMRANGEBYSCORE', WAITING, '(0', '+inf')
end
return first
