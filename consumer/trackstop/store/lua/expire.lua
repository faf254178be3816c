#!lua flags=allow-oom
-- Tidies the users of one entry of WAITING, and puts back those that it had no time for.
-- KEYS: the shard's, then each user's bucket. ARGV: the entry.
--include shard
--include users
--include tidy
local entry = ARGV[1]
local score = call('ZSCORE', WAITING, entry)
if not score then return 0 end
call('ZREM', WAITING, entry)
local work, done = 0, {}
for index = 1, #entry / 9 do
  if work >= WORK_AT_ONCE then
    call('ZADD', WAITING, 'GT', score, sub(entry, 9 * index - 8))
    break
  end
  local item, bucket = sub(entry, 9 * index - 8, 9 * index), KEYS[SHARD_KEYS + index]
  if not done[item] then
    done[item] = true
    local user, number = read('c8B', item)
    work = work + tidy(open_record(bucket, user, call('HGET', bucket, user)), number)
  end
end
write_waiting()
return 1
