-- What every script on a shard begins with.

--part shard
-- The keys that every script on a shard declares first, in the order of StoreKeys.shard.
local SPECS, ROWS, INDEX, STAMPS, NOTES, SPILL, WAITING, PARTITIONS, BUCKETS, _, WATCH = unpack(KEYS, 1, 11)
local SHARD_KEYS = 11
-- Buckets, details and assignments are named from this, and lie in the same slot.
local PREFIX = string.sub(SPECS, 1, -#'specs' - 1)

local call, pack, read = redis.call, struct.pack, struct.unpack
local sub, format, concat = string.sub, string.format, table.concat
local floor, min, max = math.floor, math.min, math.max

-- `name` is a tally's four bytes.
local function tally_key(kind, name) return format('%s%s:%08x', PREFIX, kind, (read('>I4', name))) end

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

-- The second after the latest `keep` of a conversion that was dropped ahead of the watermark, or 0.
local function expired_until() return tonumber(call('HGET', NOTES, 'expired_until')) or 0 end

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

-- The name of the rows of a tally's metric, whose index counts from 1.
local function series_of(tally, index) return (tally + index - 1) % 2 ^ 32 end

local function rows_of(series, ...)
  return call('ZRANGEBYLEX', INDEX, '[' .. series, '(' .. series .. '\255\255\255\255\255', ...)
end

--part watch
-- Notices a shard's keys that vanish between scripts, as they do when Redis evicts them. WATCH is a bitmap: two
-- flags for what was lost, then a bit for each of the shard's keys that existed when a script last ended.
-- The flag for counts is set by the very script that would have miscounted, so no reader sees such counts without
-- it. Lost buckets are found by `sweep` in upkeep.lua.
local RECORDS_LOST, COUNTS_LOST, FIRST_SHARD_BIT, WATCH_BYTES = 0, 1, 32, 8

local function count_existing(keys) return keys[1] and call('EXISTS', unpack(keys)) or 0 end

local function is_set(bits, number)
  local byte = string.byte(bits, bit.rshift(number, 3) + 1)
  return byte ~= nil and bit.band(byte, bit.rshift(128, bit.band(number, 7))) ~= 0
end

local function bit_of(key)
  for index = 1, SHARD_KEYS do
    if KEYS[index] == key then return FIRST_SHARD_BIT + index end
  end
end

-- Returns the bits, the shard's keys that are marked and those that are not, and whether one is lost.
local function check_shard_keys()
  local bits, marked, unmarked = call('GETRANGE', WATCH, 0, WATCH_BYTES - 1), {}, {}
  for index = 1, SHARD_KEYS - 1 do
    local list = is_set(bits, FIRST_SHARD_BIT + index) and marked or unmarked
    list[#list + 1] = KEYS[index]
  end
  local bitmap_is_lost = bits == '' and call('HEXISTS', NOTES, 'watched') == 1
  return bits, marked, unmarked, bitmap_is_lost or count_existing(marked) < #marked
end

local function update_bits(marked, unmarked)
  if count_existing(marked) < #marked then
    for _, key in ipairs(marked) do
      if call('EXISTS', key) == 0 then call('SETBIT', WATCH, bit_of(key), '0') end
    end
  end
  if count_existing(unmarked) == 0 then return end
  for _, key in ipairs(unmarked) do
    if call('EXISTS', key) == 1 then call('SETBIT', WATCH, bit_of(key), '1') end
  end
end

-- Runs a script's body, and returns its result.
local function watched(body)
  local bits, marked, unmarked, counts_are_lost = check_shard_keys()
  if counts_are_lost then call('SETBIT', WATCH, COUNTS_LOST, '1') end
  if counts_are_lost or bits == '' then
    call('SETBIT', WATCH, FIRST_SHARD_BIT, '1')
    call('HSET', NOTES, 'watched', '1')
  end
  local result = body()
  update_bits(marked, unmarked)
  return result
end
