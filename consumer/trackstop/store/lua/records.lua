-- Opens and saves one user's record.
--include buckets
--include specs
--include items
--include format_1

-- One longer value would unpack its whole bucket, so longer records move to SPILL and leave a stub.
local INLINE_BYTES, STUB = 64, '\0'
-- Past this many bytes of conversions a record keeps its outcomes, so that one more need not read the others.
local OUTCOMES_AFTER_BYTES = 200
-- Past this, a user's conversions spread over pages by id, so that one more costs a page and not them all.
local PAGE_AFTER_BYTES, PAGES = 9216, 64

local function page_number(id) return byte(id) % PAGES end

local function all_pages(user)
  local pages = {}
  for number = 0, PAGES - 1 do pages[number + 1] = call('HGET', SPILL, user .. char(number)) or '' end
  return concat(pages)
end

local function page_of(record, number)
  if not record.paged then return record.conversions end
  return call('HGET', SPILL, record.user .. char(number)) or ''
end

local function set_page(record, number, conversions)
  if not record.paged then
    record.conversions = conversions
  elseif conversions == '' then
    call('HDEL', SPILL, record.user .. char(number))
  else
    call('HSET', SPILL, record.user .. char(number), conversions)
  end
end

local function all_conversions(record)
  local text = record.paged and all_pages(record.user) or record.conversions
  return text == '' and NONE or read_conversions(text, record.user)
end

local function spread_over_pages(record)
  local pages = {}
  for _, conversion in ipairs(all_conversions(record)) do
    local number = page_number(conversion.id)
    pages[number] = (pages[number] or '') .. conversion.text
  end
  record.paged, record.conversions = true, ''
  for number = 0, PAGES - 1 do set_page(record, number, pages[number] or '') end
end

-- `existed` says whether the bucket holds anything for the user.
local function save_record(record, bucket, existed)
  if #record.conversions > PAGE_AFTER_BYTES then spread_over_pages(record) end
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
  local record = byte(text) == byte(RECORD) and parse(text, user) or parse_format_1(text, user, all_pages)
  record.spilled = spilled
  if record.had_pages then
    spread_over_pages(record)
    save_record(record, bucket, true)
  end
  return record
end

-- Every window that the record could come to have ends no later than one of its exposures' own.
local function is_needed(record, conversion)
  local exposures = record.exposures
  for index = 1, #exposures do
    local event = event_of(spec_of(exposures[index].tally), conversion)
    if event and conversion.ts <= exposures[index].ts + event.window then return true end
  end
  return false
end

-- What no exposure needs is noted here, to be dropped once the watermark passes `keep`, in seconds. Links wait
-- far longer than conversions, so they have a list of their own, and LINKS in place of a page's number. So do
-- a rebuild's old conversions, whose `keep` is 0, since it frees them at once.
local LINKS = 255
local waiting_conversions, waiting_links, not_waiting = {keep = 0}, {keep = 0}, {keep = 0}

local function wait(user, number, keep)
  local list = number == LINKS and waiting_links or keep == 0 and not_waiting or waiting_conversions
  list[#list + 1] = user .. char(number)
  if keep > list.keep then list.keep = keep end
end

local function write_records()
  for _, list in ipairs({waiting_conversions, waiting_links, not_waiting}) do
    if #list > 0 then call('ZADD', WAITING, 'GT', list.keep, concat(list)) end
  end
  write_record_counts()
end
