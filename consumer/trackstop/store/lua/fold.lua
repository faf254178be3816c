#!lua
-- Folds events into users' records, and keeps the aggregates in step.
-- KEYS: the shard's, the writer's, then for each operation its bucket (and its assignment's, for lookups).
-- ARGV: the writer's step, a stamp for changed tallies, the kind of the operations, the operations.
-- Returns the numbers of events counted, late and duplicate, and (user, record) pairs to hand over.
--include shard
--include rows
--include users
--include merge
--include shortcuts
local DUPLICATE, SILENT = 3, 4
local outcomes = {0, 0, 0, 0}

local function fold_exposures(operations, key, with_lookups)
  local newcomers, at, length = {}, 1, #operations -- by cell and row
  while at <= length do
    local bucket, changed, outcome, user, text, place = KEYS[key], true
    outcome, user, text, place, at = read('Bc8c26c22', operations, at)
    key = key + 1
    if with_lookups then
      local assignment = call('HGET', KEYS[key], user)
      if assignment then
        local epoch = sub(assignment, 4, 7)
        text, place = sub(text, 1, 22) .. epoch, sub(place, 1, 10) .. epoch .. sub(place, 15)
      end
      key = key + 1
    end
    local so_far = newcomers[place]
    if (so_far or spec_of(sub(place, 3, 6))) and call('HSETNX', bucket, user, text) == 1 then
      newcomers[place] = (so_far or 0) + 1
    else
      local stored = call('HGET', bucket, user)
      changed = stored ~= text and (
        stored and #stored == ONE_CONVERSION and convert(bucket, user, text, stored, 1)
        or merge(bucket, user, stored, text)
      )
    end
    if not changed and outcome ~= SILENT then outcome = DUPLICATE end
    outcomes[outcome] = outcomes[outcome] + 1
  end
  for place, users in pairs(newcomers) do
    local cell, row = read('>Hc20', place)
    local change = pending_cell(row, cell)
    change[1] = change[1] + users
  end
end

local function fold_records(operations, key)
  local at, length = 1, #operations
  while at <= length do
    local bucket, outcome, user, text = KEYS[key]
    outcome, user, text, at = read('>Bc8I4c0', operations, at)
    key = key + 1
    local changed = (SHORTCUTS[#text] or fold_any)(bucket, user, text)
    if not changed and outcome ~= SILENT then outcome = DUPLICATE end
    outcomes[outcome] = outcomes[outcome] + 1
  end
end

take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
local fold = ARGV[3] == 'records' and fold_records or fold_exposures
fold(ARGV[4], SHARD_KEYS + 2, ARGV[3] == 'lookups')
write_rows()
write_waiting()

local stamps, stamped = {}, {}
for _, row in ipairs(pending_rows) do
  local tally = sub(row, 1, 4)
  if not stamped[tally] then stamped[tally], stamps[#stamps + 1], stamps[#stamps + 2] = true, tally, ARGV[2] end
end
call_in_parts('HSET', STAMPS, stamps)
for tally, change in pairs(two_arms) do call('HINCRBY', NOTES, tally .. 'two_arms', change) end
return {outcomes[1], outcomes[2], outcomes[DUPLICATE], handed}
