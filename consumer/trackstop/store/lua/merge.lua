-- The counting rules. An event arrives as a small record of its own, and merging it into its user's record is
-- commutative and idempotent, so order and repeats change nothing.

-- An anonymous id with more users than this is a placeholder or a kiosk, and links no further ones.
local MAX_LINKED_USERS, MAX_LINKS = 8, 255

local handed, two_arms = {}, {}

-- Adds (sign 1) or withdraws (sign -1) one user's part in the aggregates.
local function count(member, spec, sign)
  if band(member.marks, MERGED) ~= 0 then return end
  local row = pack(ROW, member.tally, member.due, member.epoch, floor(member.ts / spec.width))
  local y = max(-spec.cap, min(spec.cap, member.high))
  add_to_cell(pending_cell(row, member.cell), sign, y ~= 0 and sign or 0, sign * y, 0, sign * y * y, 0)
  if band(member.marks, TWO_ARMS) ~= 0 then two_arms[member.tally] = (two_arms[member.tally] or 0) + sign end
end

local function in_window(member, spec, ts) return ts >= member.ts and ts <= member.ts + spec.window end

local function add_outcome(member, spec, value)
  if spec.family == BERNOULLI then
    member.high = 1
  else
    member.high, member.low = add_exactly(member.high, member.low, spec.family == POISSON and 1 or value)
  end
end

-- Of conversions with one id, the earliest stands, and then the lowest.
local function precedes(ts, value, other_ts, other_value)
  return ts < other_ts or (ts == other_ts and value < other_value)
end

local function work_out_outcome(member, spec, conversions)
  member.high, member.low = 0, 0
  if conversions == '' then return end
  local times, values = {}, {}
  for at = 1, #conversions, CONVERSION_SIZE do
    local id, scope, generation, ts, value = read(CONVERSION, conversions, at)
    if applies(member.tally, spec, scope, generation) and (not times[id] or precedes(ts, value, times[id], values[id])) then
      times[id], values[id] = ts, value
    end
  end
  for id, ts in pairs(times) do
    if in_window(member, spec, ts) then add_outcome(member, spec, values[id]) end
  end
end

local function is_earlier(new, old)
  if new.ts ~= old.ts then return new.ts < old.ts end
  if new.epoch ~= old.epoch then return new.epoch < old.epoch end
  return new.cell < old.cell
end

-- Each merge returns whether the record changed.
local function merge_member(record, new)
  local spec = spec_of(new.tally)
  if not spec then return false end
  local place = #record.members + 1
  for index, member in ipairs(record.members) do
    if member.tally == new.tally then place = index end
  end
  local old = record.members[place]
  if old then
    local differs = floor(old.cell / spec.segments) ~= floor(new.cell / spec.segments)
    local marks = bor(band(bor(old.marks, new.marks), TWO_ARMS + MERGED), differs and TWO_ARMS or 0)
    local first = is_earlier(new, old) and new or old
    marks = marks + band(first.marks, SHARED)
    if first == old and marks == old.marks then return false end
    count(old, spec, -1)
    first.marks, new = marks, first
  end
  if new ~= old then work_out_outcome(new, spec, all_conversions(record)) end
  record.members[place] = new
  count(new, spec, 1)
  return true
end

local function merge_conversion(record, entry)
  local id, scope, generation, ts, value, keep = read(CONVERSION, entry)
  local number = page_number(id)
  local page, seen = page_of(record, number), false
  local at = string.find(page, id, 1, true)
  while at do
    if at % CONVERSION_SIZE == 1 then
      local _, old_scope, old_generation, old_ts, old_value = read(CONVERSION, page, at)
      local stands = old_generation >= generation and not precedes(ts, value, old_ts, old_value)
      if old_scope == scope and stands then return false end
      seen = true
    end
    at = string.find(page, id, at + 1, true)
  end
  set_page(record, number, page .. entry)
  for _, member in ipairs(record.members) do
    local spec = spec_of(member.tally)
    if applies(member.tally, spec, scope, generation) and (seen or in_window(member, spec, ts)) then
      count(member, spec, -1)
      if seen then work_out_outcome(member, spec, all_conversions(record)) else add_outcome(member, spec, value) end
      count(member, spec, 1)
    end
  end
  if not is_needed(record, scope, generation, ts) then wait(record.user, number, keep) end
  return true
end

local function merge_link(record, new)
  if record.links == NONE then record.links = {} end
  local place, users, others = #record.links + 1, {[new.user] = true}, 0
  for index, link in ipairs(record.links) do
    if link.user == new.user and link.scope == new.scope and link.generation == new.generation then place = index end
    if not users[link.user] then users[link.user], others = true, others + 1 end
  end
  local old = record.links[place]
  if place > MAX_LINKS or others >= MAX_LINKED_USERS or (old and old.ts >= new.ts) then return false end
  new.joined = old and old.joined or 0
  for _, member in ipairs(record.members) do
    if covers(new, member) and not (old and covers(old, member)) then new.joined = new.ts end
  end
  record.links[place] = new
  if not link_is_needed(record, new) then wait(record.user, 0, new.keep) end
  return true
end

-- An anonymous id that is linked to a user stops counting, and its own events go to that user, who may live
-- on another shard. All of them go with any event that could have joined the two, also on a repeat, so that a
-- replay finishes what a crash cut short. After that, a conversion takes only itself along.
local function could_join(incoming, member, link)
  for _, new in ipairs(incoming.members) do
    if new.tally == member.tally and (new.ts == member.ts or band(new.marks, SHARED) == 0) then return true end
  end
  for _, new in ipairs(incoming.links) do
    if new.user == link.user and new.ts <= link.joined then return true end
  end
  return false
end

local function hand_over(record, incoming, member, link)
  local spec, own, conversions = spec_of(member.tally), {}, {}
  local joining = could_join(incoming, member, link)
  if joining and band(member.marks, SHARED) == 0 then
    own[1] = setmetatable({marks = band(member.marks, TWO_ARMS), high = 0, low = 0}, {__index = member})
  end
  local all = joining and all_conversions(record) or incoming.conversions
  for at = 1, #all, CONVERSION_SIZE do
    local id, scope, generation, ts, value, keep = read(CONVERSION, all, at)
    if applies(member.tally, spec, scope, generation) then
      conversions[#conversions + 1] = pack(CONVERSION, id, member.tally, 0, ts, value, keep)
    end
  end
  if #own + #conversions > 0 then
    handed[#handed + 1] = link.user
    handed[#handed + 1] = serialise(own, NONE, concat(conversions), false)
  end
end

local function follow_links(record, incoming)
  local changed = false
  for _, link in ipairs(record.links) do
    for _, member in ipairs(record.members) do
      if covers(link, member) then
        if band(member.marks, MERGED) == 0 then
          count(member, spec_of(member.tally), -1)
          member.marks, changed = member.marks + MERGED, true
        end
        hand_over(record, incoming, member, link)
      end
    end
  end
  return changed
end

-- `stored` is what the bucket holds for the user, or false.
local function merge(bucket, user, stored, text)
  local record, incoming, changed = open_record(bucket, user, stored), parse(text), false
  for _, member in ipairs(incoming.members) do changed = merge_member(record, member) or changed end
  for at = 1, #incoming.conversions, CONVERSION_SIZE do
    changed = merge_conversion(record, sub(incoming.conversions, at, at + CONVERSION_SIZE - 1)) or changed
  end
  for _, link in ipairs(incoming.links) do changed = merge_link(record, link) or changed end
  if #record.links > 0 then changed = follow_links(record, incoming) or changed end
  if changed then save_record(record) end
  return changed
end
