-- The keys that every script on a shard declares first, in the order of StoreKeys.shard.
local SPECS, ROWS, INDEX, STAMPS, NOTES, SPILL, WAITING, PARTITIONS, BUCKETS, WATCH = unpack(KEYS, 1, 10)
local SHARD_KEYS = 10

local call, pack, read = redis.call, struct.pack, struct.unpack
local sub, concat, floor, min, max = string.sub, table.concat, math.floor, math.min, math.max

local PROGRESS = '>i8i8i4' -- next offset, event time, leader epoch

-- Format 1 stored no leader epoch, which reads as -1.
local function read_progress(text) return read(PROGRESS, text .. '\255\255\255\255') end

-- The slowest partition's event time, or 0 before any partition is known.
local function watermark()
  local slowest
  for _, progress in ipairs(call('HVALS', PARTITIONS)) do
    local _, time = read_progress(progress)
    if not slowest or time < slowest then slowest = time end
  end
  return slowest or 0
end

-- A replica or a snapshot holds a prefix of history. So if a writer's last step is here, all its earlier
-- ones are too; if not, Redis went back in time and the writer must start again from the stored offsets.
local function take_step(writer, step)
  if tonumber(call('GET', writer)) ~= step - 1 then
    error({err = 'ROLLBACK Redis no longer holds this consumer\'s last write'})
  end
  call('SET', writer, step, 'EX', 600)
end

-- Lua can pass only a few thousand arguments at once.
local function call_in_parts(command, key, arguments)
  local replies = {}
  for first = 1, #arguments, 1000 do
    local reply = call(command, key, unpack(arguments, first, min(first + 999, #arguments)))
    if #arguments <= 1000 then return reply end
    if type(reply) == 'table' then
      for index = 1, #reply do replies[first + index - 1] = reply[index] end
    end
  end
  return replies
end

-- Adds x to the unevaluated sum high + low (Knuth's two-sum). About 32 digits survive, so a sum does not
-- depend on the order of its terms, and a huge term that is taken back leaves nothing behind.
local function add_exactly(high, low, x)
  local sum = high + x
  local part = sum - high
  low = low + ((high - (sum - part)) + (x - part))
  high = sum + low
  return high, low - (high - sum)
end
