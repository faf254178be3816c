#!lua flags=allow-oom
-- One step of the endless pass over a shard's buckets. It counts their records, to notice lost ones, and
-- splits the buckets once they are crowded.
-- ARGV: the shard's number, the number of shards, the mean number of records at which buckets are crowded.
-- Returns whether the pass has ended, and whether it is splitting.
--include shard
--include buckets
local shard, shards, crowded = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local WORK_AT_ONCE, LARGEST_SIZE = 1024, 2 ^ 31

local records, swept = unpack(call('HMGET', BUCKETS, 'records', 'swept'))
records, swept = tonumber(records) or 0, tonumber(swept) or 0

-- Returns the number of records that it held.
local function split(number)
  local bucket = format(BUCKET_NAME, number)
  local fields, moving, moved = call('HGETALL', bucket), {}, {}
  for at = 1, #fields, 2 do
    local home = low_bits(fields[at]) % (size * GROWTH)
    if home ~= number then
      local list = moving[home] or {}
      list[#list + 1] = fields[at]
      list[#list + 1] = fields[at + 1]
      moving[home], moved[#moved + 1] = list, fields[at]
    end
  end
  for home, list in pairs(moving) do call_in_parts('HSET', format(BUCKET_NAME, home), list) end
  call_in_parts('HDEL', bucket, moved)
  return #fields / 2
end

if not growing and size < LARGEST_SIZE and records > crowded * size / shards then
  growing, cursor, swept = true, 0, 0
end
cursor = max(cursor, shard)
local work = 0
while cursor < size and work < WORK_AT_ONCE do
  local held = growing and split(cursor) or call('HLEN', format(BUCKET_NAME, cursor))
  swept, cursor, work = swept + held, cursor + shards, work + 1 + (growing and 2 * held or 0)
end

local ended = cursor >= size
if ended then
  -- Finding more is no fault: format 1 kept no count.
  if swept < records then call('SETBIT', WATCH, RECORDS_LOST, '1') end
  call('HSET', BUCKETS, 'records', swept)
  size, growing, cursor, swept = growing and size * GROWTH or size, false, 0, 0
end
call('HSET', BUCKETS, 'size', size, 'growing', growing and 1 or 0, 'cursor', cursor, 'swept', swept)
return {ended and 1 or 0, growing and 1 or 0}
