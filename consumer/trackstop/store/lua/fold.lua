#!lua
-- Folds events into users' records, and keeps the aggregates in step. docs/counting.md has the rules.
-- KEYS: the shard's, the writer's.
-- ARGV: the writer's step, a stamp for changed tallies, the kind of the operations, the operations.
-- Returns the numbers of events counted, late and duplicate, and (user, operation) pairs to be sent next.
--include shard
--include rows
--include records
--include people
--include places
--include details
--include outcomes
--include operations
--include hand_over
--include busy
--include merge
--include shortcuts

local function write_stamps(stamp)
  local changed, fields = {}, {}
  for _, place in ipairs(places) do changed[place.spec.tally] = true end
  for tally in pairs(details) do changed[tally] = true end
  for tally in pairs(changed) do fields[#fields + 1], fields[#fields + 2] = tally_name(tally), stamp end
  call_in_parts('HSET', STAMPS, fields)
end

take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
local kind = ARGV[3]
local fold = SHORTCUTS[kind] or fold_any
fold(ARGV[4], kind == 'lookups')
busy.write_records()
book_plain_conversions()
write_places()
write_records()
write_details()
write_stamps(ARGV[2])
return {events[1], events[2], events[DUPLICATE], next_operations}
