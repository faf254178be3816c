-- Notices keys that vanish between scripts, as they do when Redis evicts them. WATCH is a bitmap: two flags for
-- what was lost, then a bit for each of the shard's keys and each bucket that existed when a script last ended.
-- The flags are set by the very script that would have miscounted, so no reader sees such counts without one.
local RECORDS_LOST, COUNTS_LOST, FIRST_SHARD_BIT, FIRST_BUCKET_BIT = 0, 1, 32, 64

local function count_existing(keys) return keys[1] and call('EXISTS', unpack(keys)) or 0 end

local function is_set(bits, number)
  local byte = string.byte(bits, bit.rshift(number, 3) + 1)
  return byte ~= nil and bit.band(byte, bit.rshift(128, bit.band(number, 7))) ~= 0
end

local function split_by_bit(keys, bit_of, bits)
  local marked, unmarked = {}, {}
  for index = 1, #keys do
    local list = is_set(bits, bit_of(keys[index])) and marked or unmarked
    list[#list + 1] = keys[index]
  end
  return marked, unmarked
end

local function shard_key_bit(key)
  for index = 1, SHARD_KEYS do
    if KEYS[index] == key then return FIRST_SHARD_BIT + index end
  end
end

local function bucket_bit(key) return FIRST_BUCKET_BIT + tonumber(string.sub(key, -5), 16) end

-- Returns the first bits, the shard's keys that are marked and those that are not, and whether one is lost.
local function check_shard_keys()
  local bits = call('GETRANGE', WATCH, 0, FIRST_BUCKET_BIT / 8 - 1)
  local marked, unmarked = split_by_bit({unpack(KEYS, 1, SHARD_KEYS - 1)}, shard_key_bit, bits)
  local bitmap_is_lost = bits == '' and call('HEXISTS', NOTES, 'watched') == 1
  return bits, marked, unmarked, bitmap_is_lost or count_existing(marked) < #marked
end

local function update_bits(marked, unmarked, bit_of)
  if count_existing(marked) < #marked then
    for _, key in ipairs(marked) do
      if call('EXISTS', key) == 0 then call('SETBIT', WATCH, bit_of(key), '0') end
    end
  end
  local made = count_existing(unmarked)
  if made == 0 then return end
  for _, key in ipairs(unmarked) do
    if made == #unmarked or call('EXISTS', key) == 1 then call('SETBIT', WATCH, bit_of(key), '1') end
  end
end

local function declared_buckets()
  local buckets, count, byte, letter = {}, 0, string.byte, string.byte('u')
  for index = SHARD_KEYS + 1, #KEYS do
    local key = KEYS[index]
    if byte(key, -7) == letter then
      count = count + 1
      buckets[count] = key
    end
  end
  return buckets
end

-- Runs a script's body, and returns its result.
local function watched(body)
  local bits, marked_keys, unmarked_keys, counts_are_lost = check_shard_keys()
  if counts_are_lost then call('SETBIT', WATCH, COUNTS_LOST, '1') end
  if counts_are_lost or bits == '' then
    call('SETBIT', WATCH, FIRST_SHARD_BIT, '1')
    call('HSET', NOTES, 'watched', '1')
  end

  local marked, unmarked = declared_buckets(), {}
  if count_existing(marked) < #marked then -- In a large store every bucket exists, and the bitmap is not read.
    marked, unmarked = split_by_bit(marked, bucket_bit, call('GET', WATCH))
    if count_existing(marked) < #marked then call('SETBIT', WATCH, RECORDS_LOST, '1') end
  end

  local result = body()
  update_bits(marked_keys, unmarked_keys, shard_key_bit)
  update_bits(marked, unmarked, bucket_bit)
  return result
end
