-- Finds the small hash that holds a user's record, and counts the records. See buckets.py.
-- `low` is the low 32 bits of the user's hash.
local FIRST_SIZE, GROWTH = 131072, 4
local BUCKET_NAME = PREFIX .. 'u:%05x'

local size, cursor, growing = unpack(call('HMGET', BUCKETS, 'size', 'cursor', 'growing'))
size, cursor, growing = tonumber(size) or FIRST_SIZE, tonumber(cursor) or 0, growing == '1'

local function bucket_of(low)
  local number = low % size
  if growing and number < cursor then number = low % (size * GROWTH) end
  return format(BUCKET_NAME, number)
end

local function low_bits(user) return (read('>I4', user, 5)) end

local new_records, new_swept_records = 0, 0

-- `swept` of them lie in buckets before the cursor.
local function count_records(change, swept)
  new_records, new_swept_records = new_records + change, new_swept_records + swept
end

local function count_record(low, change) count_records(change, low % size < cursor and change or 0) end

local function write_record_counts()
  if new_records ~= 0 then call('HINCRBY', BUCKETS, 'records', new_records) end
  if new_swept_records ~= 0 then call('HINCRBY', BUCKETS, 'swept', new_swept_records) end
end
