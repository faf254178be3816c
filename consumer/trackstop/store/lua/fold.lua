#!lua
-- Folds events into users' records, and keeps the aggregates in step.
-- KEYS: the shard's, the writer's, then for each operation its bucket (and its assignment's, for lookups).
-- ARGV: the writer's step, a stamp for changed tallies, the kind of the operations, the operations.
-- Returns the numbers of events counted, late and duplicate, and (user, record) pairs to hand over.
--include shard
--include rows
--include users
--include merge
local DUPLICATE, SILENT = 3, 4
local outcomes = {0, 0, 0, 0}

-- The shortcuts below do what `merge` would, without parsing, for the commonest users: those with one
-- exposure and at most one conversion.
local ONE_MEMBER, ONE_CONVERSION, SEEN_ONLY = 26, 3 + CONVERSION_SIZE, 256 -- two lengths; header and marks

-- `users` is 1 if the exposure is the new one of the two, and 0 if the conversion is.
local function convert(bucket, user, seen, bought, users)
  local start, seen_at, cell, tally, due, epoch = read('>I4i8Hc4I4I4', seen)
  local flags, scope, generation, ts = read('>I3xxxxxxxxc4I4i8', bought)
  local spec = start == SEEN_ONLY and flags == 0 and spec_of(tally)
  if not spec or spec.family ~= BERNOULLI or ts < seen_at or ts > seen_at + spec.window then return false end
  if scope ~= tally and (scope ~= spec.metric or generation < spec.generation) then return false end
  call('HSET', bucket, user, '\0\0\1\1' .. sub(seen, 5) .. sub(bought, 4))
  local change = pending_cell(pack(ROW, tally, due, epoch, floor(seen_at / spec.width)), cell)
  change[1], change[2], change[3], change[5] = change[1] + users, change[2] + 1, change[3] + 1, change[5] + 1
  return true
end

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

-- An anonymous id's first record, with the link that makes it count for nothing here.
local function is_merged_visitor(text)
  local flags, members, marks, tally = read('>BHBxxxxxxxxxxc4', text)
  return flags == LINKED and members == 1 and marks == MERGED + SHARED and spec_of(tally)
end

local function fold_records(operations, key)
  local at, length = 1, #operations
  while at <= length do
    local bucket, changed, outcome, user, text = KEYS[key], true
    outcome, user, text, at = read('>Bc8I4c0', operations, at)
    key = key + 1
    local stored, is_conversion = call('HGET', bucket, user), #text == ONE_CONVERSION
    if not stored and is_conversion then
      call('HSET', bucket, user, text)
      wait(user, page_number(sub(text, 4, 4)), (read('>I4', text, ONE_CONVERSION - 3)))
    elseif not stored and is_merged_visitor(text) then
      call('HSET', bucket, user, text)
    else
      changed = is_conversion and #stored == ONE_MEMBER and convert(bucket, user, stored, text, 0)
        or merge(bucket, user, stored, text)
    end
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
