-- Opens and saves one user's record.
--include buckets
--include specs
--include items
--include format_1
--include pages

-- One longer value would unpack its whole bucket, so longer records move to SPILL and leave a stub.
local INLINE_BYTES, STUB = 64, '\0'
-- Past this many bytes of conversions a record keeps its outcomes, so that one more need not read the others.
local OUTCOMES_AFTER_BYTES = 200
-- Past this many the record is paged; see pages.lua.
local PAGE_AFTER_BYTES = 9216

-- Redis serves nobody while a script runs, so a fold leaves what exceeds this for another call. The unit is about
-- the work of reading one item.
local WORK_A_CALL, work_done = 3000, 0

local function spend(work) work_done = work_done + work end

local function pages_of_format_1(user)
  local pages = {}
  for number = 0, PAGES - 1 do
    pages[number + 1] = call('HGET', SPILL, user .. char(number)) or ''
    call('HDEL', SPILL, user .. char(number))
  end
  return concat(pages)
end

-- With no page, the conversions in the record itself.
local function read_page(record, page)
  local text = page and page.text or record.conversions
  spend(1 + #text / 64)
  return text == '' and NONE or read_conversions(text, record.user)
end

local function page_conversions(record)
  spread_over_pages(record.user, record.conversions, 1)
  record.paged, record.conversions = true, ''
end

-- `existed` says whether the bucket holds anything for the user.
local function save_record(record, bucket, existed)
  if #record.conversions > PAGE_AFTER_BYTES then page_conversions(record) end
  local user, text = record.user, serialise(record, record.paged or #record.conversions > OUTCOMES_AFTER_BYTES)
  if #text > INLINE_BYTES then
    call('HSET', SPILL, user, text)
    if not record.spilled then call('HSET', bucket, user, STUB) end
  else
    if record.spilled then call('HDEL', SPILL, user) end
    if text == RECORD then call('HDEL', bucket, user) else call('HSET', bucket, user, text) end
  end
  record.spilled = #text > INLINE_BYTES
  local change = (text ~= RECORD and 1 or 0) - (existed and 1 or 0)
  if change ~= 0 then count_record(low_bits(user), change) end
end

-- `stored` is what the bucket holds for this user, or false.
local function open_record(bucket, user, stored)
  local spilled = stored == STUB
  local text = spilled and call('HGET', SPILL, user) or (not spilled and stored) or RECORD
  local record = byte(text) == byte(RECORD) and parse(text, user) or parse_format_1(text, user, pages_of_format_1)
  record.spilled = spilled
  if record.had_pages then
    page_conversions(record)
    save_record(record, bucket, true)
  end
  if record.paged then load_index(record) end
  return record
end

local function is_live(exposure) return spec_of(exposure.tally) end

-- Returns whether it dropped any.
local function keep_where(holder, field, is_kept)
  local all, kept = holder[field], {}
  for _, item in ipairs(all) do
    if is_kept(item) then kept[#kept + 1] = item end
  end
  holder[field] = kept
  return #kept < #all
end

-- Anything with the `tally` and the `ts` of each tally's latest exposure.
local function latest_exposures(record) return record.index and record.index.views or record.exposures end

-- Every window that the record could come to have ends no later than one of its exposures' own.
local function is_needed(record, conversion)
  local exposures = latest_exposures(record)
  for index = 1, #exposures do
    local event = event_of(spec_of(exposures[index].tally), conversion)
    if event and conversion.ts <= exposures[index].ts + event.window then return true end
  end
  return false
end

-- What no exposure needs is noted here, to be dropped once the watermark passes `keep`, in seconds. Links wait
-- far longer than conversions, so they have a list of their own, and LINKS in place of a page's number. So do
-- a rebuild's old conversions, whose `keep` is 0, since it frees them at once. For a paged record the number is
-- RANGE, and two positions follow, padded to the length of two more entries.
local LINKS, RANGE, RANGE_FIELDS = 255, 254, '>ddxx'
local waiting_conversions, waiting_links, not_waiting = {keep = 0}, {keep = 0}, {keep = 0}

local function add_waiting(entry, keep, is_link)
  local list = keep == 0 and not_waiting or is_link and waiting_links or waiting_conversions
  list[#list + 1] = entry
  if keep > list.keep then list.keep = keep end
end

local function wait(user, number, keep) add_waiting(user .. char(number), keep, number == LINKS) end

local function wait_for_range(user, from, to, keep)
  add_waiting(user .. char(RANGE) .. pack(RANGE_FIELDS, from, to), keep, to <= 0)
end

local function wait_with_conversion(record, page, conversion)
  if not page then return wait(record.user, page_number(conversion.id), conversion.keep) end
  wait_for_range(record.user, page.from, page.from + page.width, conversion.keep)
end

local function wait_with_link(record, items, link)
  if not record.index then return wait(record.user, LINKS, link.keep) end
  wait_for_range(record.user, items.position, items.position + 1, link.keep)
end

local function write_records()
  for _, list in ipairs({waiting_conversions, waiting_links, not_waiting}) do
    if #list > 0 then call('ZADD', WAITING, 'GT', list.keep, concat(list)) end
  end
  write_record_counts()
end
