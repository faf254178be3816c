-- Drops from a record what no live tally needs and what has waited long enough. No count changes.
--include dropped
-- `horizon` is the watermark in seconds, unless the script moves it.
local watermark_second = watermark() / 1e6
local horizon, dropped_until = watermark_second, 0
local WORK_AT_ONCE = 500

-- A tally of format 1 listens to nothing until a consumer installs it.
local all_listen
local function all_tallies_listen()
  if all_listen == nil then
    all_listen = true
    for _, name in ipairs(call('HKEYS', SPECS)) do
      if #name == 4 and call('HSTRLEN', SPECS, name) > 1 and call('HEXISTS', SPECS, name .. '+') == 0 then all_listen = false end
    end
  end
  return all_listen
end

-- Whether an exposure could still come to need it.
local function has_taker(conversion)
  if conversion.tally then return spec_of(conversion.tally) end
  local list = listeners_of(conversion.event)
  for at = 1, #list, LISTENER_SIZE do
    local _, since = read(LISTENER, list, at)
    if conversion.generation >= since then return true end
  end
  return not all_tallies_listen()
end

-- With no page, the conversions in the record itself.
local function tidy_conversions(record, page)
  local conversions, kept, waits = read_page(record, page), {}, {}
  for _, conversion in ipairs(conversions) do
    local needed, is_young = is_needed(record, conversion), conversion.keep >= horizon and has_taker(conversion)
    if needed or is_young then kept[#kept + 1] = conversion.text end
    if not (needed or is_young) and conversion.keep > 0 and has_taker(conversion) then
      set_dropped(record.user, conversion.event, conversion.ts)
      if conversion.keep >= watermark_second then dropped_until = max(dropped_until, conversion.keep + 1) end
    end
    if is_young and not needed then waits[page_number(conversion.id)] = conversion end
  end
  for _, conversion in pairs(waits) do wait_with_conversion(record, page, conversion) end
  if #kept < #conversions then
    if page then set_page(record.user, page, concat(kept)) else record.conversions = concat(kept) end
    record.changed = true
  end
  return #conversions
end

local function tidy_links(record, items, waits_again)
  local dropped = keep_where(items, 'links', function(link)
    if not link.keep then return spec_of(link.scope) end
    if #latest_exposures(record) > 0 then return true end
    local is_wanted = link.keep >= horizon and listeners_of(link.scope) ~= ''
    if is_wanted and waits_again then wait_with_link(record, items, link) end
    return is_wanted
  end)
  items.changed = items.changed or dropped
end

local function tidy_origin(record, items)
  items.changed = keep_where(items, 'exposures', is_live) or items.changed
  tidy_links(record, items, true)
  if items ~= record and #items.exposures + #items.links == 0 then
    remove_origin(record, items)
    record.changed = true
  end
end

-- Leaves waiting what it has no time for. Returns a measure of the work done.
local function tidy_range(record, from, to)
  local position, work = max(from, first_position(record)), 0
  while position < to and work < WORK_AT_ONCE do
    if position < 0 then
      local items = items_at(record, position)
      if items then tidy_origin(record, items) end
      position, work = position + 1, work + 4
    else
      local page = page_at(record.user, position)
      position, work = page.from + page.width, work + 1 + tidy_conversions(record, page)
    end
  end
  if position < to then wait_for_range(record.user, position, to, 0) end
  return work
end

local function needs_pages(record)
  if record.index and #record.index.views + record.index.kept > 0 then return true end
  for number = 0, PAGES - 1 do
    if call('HEXISTS', SPILL, page_field(record.user, number, 1)) == 1 then return true end
  end
  return false
end

-- Tidies what one entry of WAITING names, or with no `number` everything. Returns a measure of the work done.
local function tidy(bucket, user, stored, number, from, to)
  if not stored then return 1 end
  local record = open_record(bucket, user, stored)
  local left_a_tally = keep_where(record, 'exposures', is_live)
  left_a_tally = record.index and keep_where(record.index, 'views', is_live) or left_a_tally
  if left_a_tally then record.outcomes, record.changed = false, true end
  tidy_links(record, record, left_a_tally or number == LINKS or from == OWN)
  local work = 4 + #record.exposures + #record.links
  if not record.paged then
    work = work + tidy_conversions(record)
  elseif left_a_tally or not number then
    work = work + tidy_range(record, -math.huge, PAGES)
  elseif number == LINKS then
    work = work + tidy_range(record, -math.huge, OWN)
  else
    work = work + tidy_range(record, from or number, to or number + 1)
  end
  if record.paged and record.changed and not needs_pages(record) then
    call('HDEL', SPILL, index_field(user))
    record.paged, record.index = false, false
  end
  if record.index then save_index(record) end
  if record.changed then save_record(record, bucket, true) end
  return work
end
