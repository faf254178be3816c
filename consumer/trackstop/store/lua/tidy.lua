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

local function tidy_page(record, number)
  local conversions, kept, waits = read_conversions(page_of(record, number), record.user), {}, {}
  for _, conversion in ipairs(conversions) do
    local needed, is_young = is_needed(record, conversion), conversion.keep >= horizon and has_taker(conversion)
    if needed or is_young then kept[#kept + 1] = conversion.text end
    if not (needed or is_young) and conversion.keep > 0 and has_taker(conversion) then
      set_dropped(record.user, conversion.event, conversion.ts)
      if conversion.keep >= watermark_second then dropped_until = max(dropped_until, conversion.keep + 1) end
    end
    if is_young and not needed then waits[page_number(conversion.id)] = conversion.keep end
  end
  for page, keep in pairs(waits) do wait(record.user, page, keep) end
  if #kept < #conversions then
    set_page(record, number, concat(kept))
    record.changed = true
  end
  return #conversions
end

local function has_pages(record)
  for number = 0, PAGES - 1 do
    if call('HEXISTS', SPILL, record.user .. char(number)) == 1 then return true end
  end
  return false
end

-- Returns whether it dropped any.
local function keep_where(record, field, is_kept)
  local all, kept = record[field], {}
  for _, item in ipairs(all) do
    if is_kept(item) then kept[#kept + 1] = item end
  end
  record[field], record.changed = kept, record.changed or #kept < #all
  return #kept < #all
end

local function tidy_links(record, waits_again)
  keep_where(record, 'links', function(link)
    if not link.keep then return spec_of(link.scope) end
    if #record.exposures > 0 then return true end
    local is_wanted = link.keep >= horizon and listeners_of(link.scope) ~= ''
    if is_wanted and waits_again then wait(record.user, LINKS, link.keep) end
    return is_wanted
  end)
end

-- Tidies one page, or all of them. Returns a measure of the work done.
local function tidy(bucket, user, stored, number)
  if not stored then return 1 end
  local record = open_record(bucket, user, stored)
  local left_a_tally = keep_where(record, 'exposures', function(exposure) return spec_of(exposure.tally) end)
  if left_a_tally then record.outcomes = false end
  tidy_links(record, left_a_tally or number == LINKS)
  local work = 4 + #record.exposures + #record.links
  if record.paged and (left_a_tally or not number) then
    for page = 0, PAGES - 1 do work = work + tidy_page(record, page) end
  else
    work = work + tidy_page(record, number or 0)
  end
  if record.changed then
    record.paged = record.paged and has_pages(record)
    save_record(record, bucket, true)
  end
  return work
end
