-- Merges items into a record. It is commutative and idempotent, so order and repeats change nothing.
-- A user is withdrawn from a tally before anything about them changes, and counted again at the end.
-- A record with an `index` is counted by busy.lua instead.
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
  local exposures, first, at = items_of(record, new.origin).exposures, new, 1
  while exposures[at] and not (exposures[at].tally == new.tally and exposures[at].origin == new.origin) do at = at + 1 end
  local old = exposures[at]
  if old then
    first = exposure_precedes(spec, new, old) and new or old
    if not first.two_arms and (old.two_arms or new.two_arms or arm_of(spec, old) ~= arm_of(spec, new)) then
      first = read_exposure(with_flag(first.text, TWO_ARMS), 1, record.user)
    end
    if first == old then return false, old end
  end
  local items = items_to_change(record, new.origin)
  if record.index then busy.replace_exposure(record, items, old, first) else withdraw(record, spec) end
  if old then exposures[at] = first else append(items, 'exposures', first) end
  return true, first
end

-- Whether every tally that takes `new` would find `old` standing in its place.
local function outranks_conversion(old, new)
  return old.tally == new.tally and old.generation >= new.generation and (old.value or not new.value)
    and not conversion_precedes(new, old)
end

local function count_in_every_tally(record, conversion)
  local exposures, seen = record.exposures, {}
  for index = 1, #exposures do
    local spec = spec_of(exposures[index].tally)
    local event = not seen[spec] and event_of(spec, conversion)
    if event and not (record.withdrawn and record.withdrawn[spec]) and belongs(record, spec, conversion.origin) then
      local first = first_exposure(record, spec)
      if first then
        local outcomes = record.outcomes and record.outcomes[spec.tally]
          or take_conversions(record, spec, first, read_page(record))
        count_conversion(spec, first, outcomes, event, conversion)
        keep_outcomes(record, spec, outcomes)
      end
      spend(#exposures + #record.links)
    end
    seen[spec] = true
  end
end

-- For a conversion whose id may be in the page. Returns nothing if it is outranked. Otherwise the page's text
-- without what it outranks, the copies of its id, and those of them that share its origin.
local function make_room(record, page, new)
  local kept, copies, earlier = {}, {}, {}
  for _, old in ipairs(read_page(record, page)) do
    local is_earlier = old.id == new.id and old.origin == new.origin
    if is_earlier and outranks_conversion(old, new) then return end
    if is_earlier then earlier[#earlier + 1] = old end
    if old.id == new.id then copies[#copies + 1] = old end
    if not (is_earlier and outranks_conversion(new, old)) then kept[#kept + 1] = old.text end
  end
  return concat(kept), copies, earlier
end

-- A monitor may send one id under every cookie. If the page's first copy stands before this one wherever this one
-- counts, the others need not be read.
local function first_copy_that_stands(record, page, new)
  if new.origin == record.user or string.find(page.text, new.origin, 1, true) then return end
  local first = read_conversion(page.text, 1, record.user)
  if first.id ~= new.id or not outranks_conversion(first, new) then return end
  for _, view in ipairs(record.index.views) do
    local spec = spec_of(view.tally)
    if belongs(record, spec, new.origin) and not belongs(record, spec, first.origin) then return end
  end
  return first
end

local function merge_conversion(record, new)
  local page = record.paged and page_at(record.user, position_of(new.id))
  local text, copies, earlier = page and page.text or record.conversions, NONE, NONE
  if string.find(text, new.id, 1, true) then
    local first = page and first_copy_that_stands(record, page, new)
    if first then copies = {first} else text, copies, earlier = make_room(record, page, new) end
  end
  if page then busy.list_conversion(record, new, not text or earlier[1]) end
  if not text then return false end

  if page then
    busy.add_conversion(record, copies, new)
    set_page(record.user, page, text .. new.text)
    spend(4 + #text / 256)
  else
    if copies[1] then withdraw_where(record, event_of, new) else count_in_every_tally(record, new) end
    record.conversions = text .. new.text
  end
  if new.origin == record.user then
    if earlier[1] then book_arrivals(new, 1, earlier) else book_arrival(new.event, new.generation, new.tally, new.value) end
  end
  if not is_needed(record, new) then wait_with_conversion(record, page, new) end
  return true
end

local function outranks_link(link, other)
  return link.origin == other.origin and link.scope == other.scope and link.generation >= other.generation
    and not link_precedes(other, link)
end

-- A link of the record's own that loses its place stays as `former`, since its user may hold handed items.
local function links_beside(record, items, new)
  local links, formers = {new}, 0
  for _, old in ipairs(items.links) do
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
  if record.index then busy.note_chain(record, new) end
  for _, old in ipairs(items_of(record, new.origin).links) do
    if not old.former and outranks_link(old, new) then
      local is_renewed = old.user == new.user and (new.keep or 0) > (old.keep or math.huge)
      if is_renewed then old.keep, items_of(record, new.origin).changed = new.keep, true end
      return is_renewed, old
    end
  end
  local items = items_to_change(record, new.origin)
  if record.index then
    busy.replace_links(record, items, new, links_beside(record, items, new))
  else
    withdraw_where(record, takes_link, new)
    record.links = links_beside(record, items, new)
  end
  if new.keep and #latest_exposures(record) == 0 then wait_with_link(record, items, new) end
  return true, new
end

-- `text` is a record of new items. Those that were handed over, in so many `steps`, all name their origin.
-- Returns whether the record changed.
local function merge_items(record, text, steps)
  local user, handed = record.user, steps > 0
  local incoming, changed = parse(text, not handed and user), false
  local passing, own_link, standing_link = {}, nil, nil
  spend(3 + (#record.exposures + #record.links) * (1 + #incoming.links / 4))

  for _, new in ipairs(incoming.links) do
    if (new.keep or spec_of(new.scope)) and not (handed and new.origin == user) then
      local differs, standing = merge_link(record, new)
      changed, passing[#passing + 1] = changed or differs, new
      if not handed then own_link, standing_link = new, standing end
    end
  end
  for _, new in ipairs(incoming.exposures) do
    local spec = spec_of(new.tally)
    if spec and not (handed and new.origin == user) then
      local differs, first = merge_exposure(record, spec, new)
      changed, passing[#passing + 1] = changed or differs, first
    end
  end
  for _, new in ipairs(incoming.conversions == '' and NONE or read_conversions(incoming.conversions, incoming.user)) do
    if not (handed and new.origin == user) then
      changed, passing[#passing + 1] = merge_conversion(record, new) or changed, new
    end
  end

  for spec in pairs(record.withdrawn or NONE) do count_user(record, spec, 1) end
  if own_link then
    hand_over.for_link(record, own_link, standing_link)
  elseif record.links ~= NONE and passing[1] then
    hand_over.to_linked_users(record, passing, steps)
  end
  return changed
end

-- Carries out an operation, or leaves it for another call. `stored` is what the bucket holds for the user, or
-- false. Returns the outcome to report.
local function merge(outcome, bucket, user, stored, text)
  local record, is_ready
  if work_done < WORK_A_CALL then record, is_ready = busy.open(bucket, user, stored) end
  if not is_ready then
    put_back(outcome, user, text)
    return SILENT
  elseif byte(text) ~= byte(RECORD) then
    hand_over.copy_pages(record, text)
    return SILENT
  end
  local changed = merge_items(record, text, max(0, outcome - SILENT))
  if changed and not record.index then save_record(record, bucket, stored) end
  outcome = min(outcome, SILENT)
  return changed and outcome or UNCHANGED[outcome]
end

local function fold_any(operations, with_lookups)
  local at, length = 1, #operations
  while at <= length do
    local outcome, user, low, text, after = read(OPERATION, operations, at)
    if with_lookups then text = with_assigned_epoch(low, user, text) end
    local bucket = bucket_of(low)
    outcome = merge(outcome, bucket, user, call('HGET', bucket, user), text)
    events[outcome], at = events[outcome] + 1, after
  end
end
