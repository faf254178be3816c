#!lua
-- Notes the late exposures whose conversions were dropped, before they are folded: see late.py.
-- KEYS: the shard's, the writer's. ARGV: the writer's step, a stamp, the operations.
-- Returns operations for the users whom the exposed ids are linked to.
--include shard
--include records
--include dropped
take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
if call('EXISTS', DROPPED) == 0 then return {} end
local LATE, LATE_EXPOSURE, LINKED_EXPOSURE = '>Bc8I4i8', 0, 1 -- or else a conversion
local MOST_LINKS_PROBED = 4
local horizon, for_linked = watermark() / 1e6, {}

local function record_of(user)
  local bucket = bucket_of(low_bits(user))
  local stored = call('HGET', bucket, user)
  return stored and open_record(bucket, user, stored) or {exposures = NONE, links = NONE}
end

local function member(user, event) return user .. pack('>I4', event) end

local function note_dropped(spec, user, ts)
  local second, name = floor(ts / 1e6), tally_name(spec.tally)
  for event, taken in pairs(spec.events) do
    local dropped = dropped_second(user, event)
    -- A later drop may have taken the slot. That says nothing of a backfill, whose window closed long ago.
    if dropped >= second and (dropped <= second + taken.window / 1e6 or second >= (spec.since or 0)) then
      call('ZADD', tally_key('touched', name), (taken.metrics[1] - 1) * 2 ^ 32 + second, member(user, event))
      local doublings = math.ceil(math.log(max(horizon - second, 1)) / math.log(2))
      call('HSET', details_key(spec.tally), 'late_by:' .. doublings, 1)
      call('HSET', STAMPS, name, ARGV[2])
    end
  end
end

local function note_exposure(spec, user, ts)
  local record = record_of(user)
  for _, exposure in ipairs(record.exposures) do
    if exposure.tally == spec.tally and exposure.ts <= ts then return end
  end
  for _, view in ipairs(record.index and record.index.views or NONE) do
    if view.tally == spec.tally and view.part.first and view.part.first.ts <= ts then return end
  end
  call('HINCRBY', details_key(spec.tally), 'late_users', 1)
  note_dropped(spec, user, ts)
  for index = 1, min(#record.links, MOST_LINKS_PROBED) do
    local link = record.links[index]
    if link.origin == user then for_linked[#for_linked + 1] = pack(LATE, LINKED_EXPOSURE, link.user, spec.tally, ts) end
  end
end

-- A dropped conversion that is sent again is no longer missing.
local function note_conversion(event, user, ts)
  local dropped, second = dropped_second(user, event), floor(ts / 1e6)
  if dropped < second then return end
  if dropped == second then set_dropped(user, event, 0) end
  for _, exposure in ipairs(latest_exposures(record_of(user))) do
    call('ZREM', tally_key('touched', tally_name(exposure.tally)), member(user, event))
  end
end

local at = 1
while at <= #ARGV[3] do
  local kind, user, number, ts
  kind, user, number, ts, at = read(LATE, ARGV[3], at)
  if kind > LINKED_EXPOSURE then
    note_conversion(number, user, ts)
  elseif spec_of(number) then
    local note = kind == LATE_EXPOSURE and note_exposure or note_dropped
    note(spec_of(number), user, ts)
  end
end
write_records()
return for_linked
