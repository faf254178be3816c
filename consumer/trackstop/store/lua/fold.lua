#!lua
-- Folds events into users' records, and keeps the aggregates in step. docs/counting.md has the rules.
-- KEYS: the shard's, the writer's.
-- ARGV: the writer's step, a stamp for changed tallies, the kind of the operations, the operations.
-- Returns the numbers of events counted, late and duplicate, and (user, record) pairs to hand over.
--include shard
--include rows
--include records
--include people
--include places
--include details
--include outcomes
--include hand_over
--include merge
--include shortcuts
local DUPLICATE, SILENT = 3, 4
local ASSIGNMENT_NAME, ASSIGNMENT_BUCKETS, EPOCH_AT = PREFIX .. 'a:%08x:%04x', 65536, 17

local function with_assigned_epoch(low, user, text)
  local spec = spec_of((read('>xxI4', text)))
  local assignment = spec and call('HGET', format(ASSIGNMENT_NAME, spec.uid, low % ASSIGNMENT_BUCKETS), user)
  if not assignment then return text end
  return sub(text, 1, EPOCH_AT - 1) .. sub(assignment, 4, 7) .. sub(text, EPOCH_AT + 4)
end

local function fold_operations(kind, operations)
  local function fold_any(low, user, text)
    local bucket = bucket_of(low)
    return merge(bucket, user, call('HGET', bucket, user), text, kind == 'handed')
  end
  local fold, events, at, length = SHORTCUTS[kind] or fold_any, {0, 0, 0, 0}, 1, #operations
  while at <= length do
    local outcome, user, low, text
    outcome, user, low, text, at = read('>Bc8I4I4c0', operations, at)
    if kind == 'lookups' then text = with_assigned_epoch(low, user, text) end
    if not fold(low, user, text) and outcome ~= SILENT then outcome = DUPLICATE end
    events[outcome] = events[outcome] + 1
  end
  return events
end

local function write_stamps(stamp)
  local changed, fields = {}, {}
  for _, place in ipairs(places) do changed[place.spec.tally] = true end
  for tally in pairs(details) do changed[tally] = true end
  for tally in pairs(changed) do fields[#fields + 1], fields[#fields + 2] = tally_name(tally), stamp end
  call_in_parts('HSET', STAMPS, fields)
end

take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
local events = fold_operations(ARGV[3], ARGV[4])
book_plain_conversions()
write_places()
write_records()
write_details()
write_stamps(ARGV[2])
return {events[1], events[2], events[DUPLICATE], handed_over}
