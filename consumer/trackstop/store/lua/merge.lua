-- Merges items into a record. It is commutative and idempotent, so order and repeats change nothing.
-- A user is withdrawn from a tally before anything about them changes, and counted again at the end.
local MOST_FORMER_LINKS = 64

local function withdraw(record, spec)
  record.withdrawn = record.withdrawn or {}
  if not record.withdrawn[spec] then
    record.withdrawn[spec] = true
    count_user(record, spec, -1)
  end
end

local function withdraw_where(record, takes, item)
  for _, exposure in ipairs(record.exposures) do
    local spec = spec_of(exposure.tally)
    if takes(spec, item) then withdraw(record, spec) end
  end
end

-- A record keeps the first exposure of each origin in each tally. Returns whether it changed, and that exposure.
local function merge_exposure(record, spec, new)
  for index, old in ipairs(record.exposures) do
    if old.tally == new.tally and old.origin == new.origin then
      local first = exposure_precedes(spec, new, old) and new or old
      local two_arms = old.two_arms or new.two_arms or arm_of(spec, old) ~= arm_of(spec, new)
      if first == old and (old.two_arms or not two_arms) then return false, old end
      withdraw(record, spec)
      if two_arms then first.two_arms, first.text = true, with_flag(first.text, TWO_ARMS) end
      record.exposures[index] = first
      return true, first
    end
  end
  withdraw(record, spec)
  append(record, 'exposures', new)
  return true, new
end

-- Whether every tally that takes `new` would find `old` standing in its place.
local function outranks_conversion(old, new)
  return old.tally == new.tally and old.generation >= new.generation and (old.value or not new.value)
    and not conversion_precedes(new, old)
end

local function count_in_every_tally(record, conversion)
  local exposures = record.exposures
  for index = 1, #exposures do
    local spec = spec_of(exposures[index].tally)
    local event = event_of(spec, conversion)
    if event and not (record.withdrawn and record.withdrawn[spec]) and belongs(record, spec, conversion.origin) then
      local first = first_exposure(record, spec)
      if first == exposures[index] then
        local outcomes = record.outcomes and record.outcomes[spec.tally] or work_out_outcomes(record, spec, first, 0)
        count_conversion(spec, first, outcomes, event, conversion)
        keep_outcomes(record, spec, outcomes)
      end
    end
  end
end

local function merge_conversion(record, new)
  local number, is_own = page_number(new.id), new.origin == record.user
  local page = page_of(record, number)
  if string.find(page, new.id, 1, true) then
    local earlier = {}
    for _, old in ipairs(read_conversions(page, record.user)) do
      if old.id == new.id and old.origin == new.origin then
        if outranks_conversion(old, new) then return false end
        earlier[#earlier + 1] = old
      end
    end
    withdraw_where(record, event_of, new)
    if is_own then book_arrivals(new, 1, earlier) end
  else
    count_in_every_tally(record, new)
    if is_own then book_arrival(new.event, new.generation, new.tally, new.value) end
  end
  set_page(record, number, page .. new.text)
  if not is_needed(record, new) then wait(record.user, number, new.keep) end
  return true
end

local function outranks_link(link, other)
  return link.origin == other.origin and link.scope == other.scope and link.generation >= other.generation
    and not link_precedes(other, link)
end

-- A link of the record's own that loses its place stays as `former`, since its user may hold handed items.
local function links_beside(record, new)
  local links, formers = {new}, 0
  for _, old in ipairs(record.links) do
    local lost = outranks_link(new, old)
    if not lost or (old.origin == record.user and old.user ~= new.user) then
      old.former = old.former or lost
      formers = formers + (old.former and 1 or 0)
      if not old.former or formers <= MOST_FORMER_LINKS then links[#links + 1] = old end
    end
  end
  return links
end

-- Returns whether the record changed, and the link that stands in the place of the new one.
local function merge_link(record, new)
  for _, old in ipairs(record.links) do
    if not old.former and outranks_link(old, new) then
      local is_renewed = old.user == new.user and (new.keep or 0) > (old.keep or math.huge)
      if is_renewed then old.keep = new.keep end
      return is_renewed, old
    end
  end
  withdraw_where(record, takes_link, new)
  record.links = links_beside(record, new)
  if new.keep and #record.exposures == 0 then wait(record.user, LINKS, new.keep) end
  return true, new
end

-- `stored` is what the bucket holds for the user, or false. `text` is a record of new items. Those that were
-- `handed` over all name their origin. Returns whether the record changed.
local function merge(bucket, user, stored, text, handed)
  local record, incoming, changed = open_record(bucket, user, stored), parse(text, not handed and user), false
  local passing, own_link, standing_link = {}, nil, nil
  local function is_wanted(item) return not handed or item.origin ~= user end

  for _, new in ipairs(incoming.exposures) do
    local spec = spec_of(new.tally)
    if spec and is_wanted(new) then
      local differs, first = merge_exposure(record, spec, new)
      changed, passing[#passing + 1] = changed or differs, first
    end
  end
  for _, new in ipairs(incoming.links) do
    if (new.keep or spec_of(new.scope)) and is_wanted(new) then
      local differs, standing = merge_link(record, new)
      changed = changed or differs
      if not handed then own_link, standing_link = new, standing end
    end
  end
  if incoming.conversions ~= '' then
    for _, new in ipairs(read_conversions(incoming.conversions, incoming.user)) do
      if is_wanted(new) then changed, passing[#passing + 1] = merge_conversion(record, new) or changed, new end
    end
  end

  for spec in pairs(record.withdrawn or NONE) do count_user(record, spec, 1) end
  if own_link then
    hand_over_for_link(record, own_link, standing_link)
  elseif record.links ~= NONE then
    hand_over_items(record, passing)
  end
  if changed then save_record(record, bucket, stored) end
  return changed
end
