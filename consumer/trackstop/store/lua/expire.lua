#!lua flags=allow-oom
-- Tidies the users of the first entry of WAITING that is due, and puts back those that it had no time for.
-- ARGV: the second before which entries are due, which may lie ahead of the watermark. Returns 0 if none was.
--include shard
--include records
--include tidy
local entry, score = unpack(call('ZRANGEBYSCORE', WAITING, '-inf', '(' .. ARGV[1], 'WITHSCORES', 'LIMIT', 0, 1))
if not entry then return 0 end
call('ZREM', WAITING, entry)
horizon = max(horizon, tonumber(ARGV[1]))
local work, done, at = 0, {}, 1
while at <= #entry do
  if work >= WORK_AT_ONCE then
    call('ZADD', WAITING, 'GT', score, sub(entry, at))
    break
  end
  local user, number, after = read('c8B', entry, at)
  local from, to
  if number == RANGE then from, to, after = read(RANGE_FIELDS, entry, after) end
  local item = sub(entry, at, after - 1)
  if not done[item] then
    done[item] = true
    local bucket = bucket_of(low_bits(user))
    work = work + tidy(bucket, user, call('HGET', bucket, user), number, from, to)
  end
  at = after
end
write_records()
if dropped_until > expired_until() then call('HSET', NOTES, 'expired_until', dropped_until) end
return 1
