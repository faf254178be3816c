-- Drops from a record what no live tally needs and what has waited long enough.
local horizon = watermark() / 1e6

local function tidy_page(record, number)
  local page, kept = page_of(record, number), {}
  for at = 1, #page, CONVERSION_SIZE do
    local id, scope, generation, ts, _, keep = read(CONVERSION, page, at)
    local needed = is_needed(record, scope, generation, ts)
    if needed or keep >= horizon then kept[#kept + 1] = sub(page, at, at + CONVERSION_SIZE - 1) end
    if not needed and keep >= horizon then record.waits[page_number(id)] = keep end
  end
  if #kept * CONVERSION_SIZE < #page then
    set_page(record, number, concat(kept))
    record.changed = true
  end
  return #page / CONVERSION_SIZE
end

local function has_pages(record)
  for number = 0, PAGES - 1 do
    if call('HEXISTS', SPILL, record.user .. string.char(number)) == 1 then return true end
  end
  return false
end

local function keep_where(record, field, is_kept)
  local kept = {}
  for _, item in ipairs(record[field]) do
    if is_kept(item) then kept[#kept + 1] = item else record.changed = true end
  end
  record[field] = kept
end

-- Tidies one page, or all of them. Returns a measure of the work done.
local function tidy(record, number)
  record.waits = {}
  keep_where(record, 'members', function(member) return spec_of(member.tally) end)
  keep_where(record, 'links', function(link)
    if link_is_needed(record, link) then return true end
    if link.keep >= horizon then record.waits[0] = link.keep end
    return link.keep >= horizon
  end)
  local work = 4 + #record.members
  if number or not record.paged then
    work = work + tidy_page(record, number or 0)
  else
    for page = 0, PAGES - 1 do work = work + tidy_page(record, page) end
  end
  for page, keep in pairs(record.waits) do wait(record.user, page, keep) end
  if record.changed then
    record.paged = record.paged and has_pages(record)
    save_record(record)
  end
  return work
end

local WORK_AT_ONCE = 800
