#!lua
-- Records how far each partition has been folded. Progress only rises, so a consumer that wakes after losing
-- its partitions does no harm. A later leader epoch is further on, even at a lower offset.
-- KEYS: the shard's, the writer's. ARGV: the writer's step, a stamp, the number of partitions, then
-- (partition, progress) pairs, then (partition, note, offsets) for rejected records.
-- Returns the watermark, and the second until which conversions have been expired by the clock.
--include shard
--include specs
take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
local rejections = 4 + 2 * tonumber(ARGV[3])
for index = 4, rejections - 1, 2 do
  if call('HEXISTS', PARTITIONS, ARGV[index]) == 0 then
    return redis.error_reply('ERR another consumer dropped the partition ' .. ARGV[index])
  end
end

-- Rejections have no user to be idempotent by, so only those past the stored offset count. A rebuild makes its
-- own notes up to an offset, which whoever comes first lays down.
for index = rejections, #ARGV, 3 do
  local stored, note, offsets = call('HGET', PARTITIONS, ARGV[index]), ARGV[index + 1], ARGV[index + 2]
  local tally = sub(note, 1, 4)
  local spec = stored and spec_of((read('>I4', tally)))
  if spec then
    local done, new = read_progress(stored), 0
    if spec.generation > 0 then
      local key, field = details_key(spec.tally), 'noted_from:' .. ARGV[index]
      call('HSETNX', key, field, format('%d', done))
      done = max(done, tonumber(call('HGET', key, field)))
    end
    for at = 1, #offsets, 8 do
      if read('>i8', offsets, at) >= done then new = new + 1 end
    end
    call('HINCRBY', NOTES, note, new)
    call('HSET', STAMPS, tally, ARGV[2])
  end
end

for index = 4, rejections - 1, 2 do
  local old_offset, old_time, old_epoch = read_progress(call('HGET', PARTITIONS, ARGV[index]))
  local offset, time, epoch = read_progress(ARGV[index + 1])
  local epochs_decide = offset == old_offset or (epoch >= 0 and old_epoch >= 0 and epoch ~= old_epoch)
  if (epochs_decide and old_epoch > epoch) or (not epochs_decide and old_offset > offset) then
    offset, epoch = old_offset, old_epoch
  end
  call('HSET', PARTITIONS, ARGV[index], pack(PROGRESS, offset, max(time, old_time), epoch))
end
return {watermark(), expired_until()}
