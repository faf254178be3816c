-- Notices a shard's keys that vanish between scripts, as they do when Redis evicts them. WATCH is a bitmap: two
-- flags for what was lost, then a bit for each of the shard's keys that existed when a script last ended.
-- The flag for counts is set by the very script that would have miscounted, so no reader sees such counts without
-- it. Lost buckets are found by sweep.lua.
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
