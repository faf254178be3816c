-- Reads and writes one user's record; see layout.py for the bytes.
local HEADER, MEMBER, SUM = '>BH', '>Bi8Hc4I4I4', '>dd'
local LINK = '>c8c4I4i8i8I4'
local CONVERSION, CONVERSION_SIZE = '>c8c4I4i8dI4', 36
local PAGED, LINKED = 1, 2
local CONVERTED, SUMMED, TWO_ARMS, MERGED, SHARED = 1, 2, 4, 8, 16
local BERNOULLI, POISSON = 0, 1

-- One longer value would unpack its whole bucket, so longer records move to SPILL and leave a stub.
local INLINE_BYTES, STUB = 64, '\0'
-- Past this, a user's conversions spread over pages by id, so that one more costs a page and not them all.
local PAGE_AFTER_BYTES, PAGES = 256 * CONVERSION_SIZE, 64

local band, bor = bit.band, bit.bor
local NONE = {}

local specs = {}
-- False for a tally that is finished or deleted.
local function spec_of(tally)
  local spec = specs[tally]
  if spec == nil then
    local stored = call('HGET', SPECS, tally)
    spec = false
    if stored and stored ~= '' then
      local family, window, width, cap, segments, metric, generation = read('>Bi8i8dHc4I4', stored)
      spec = {
        family = family, window = window, width = width, cap = cap,
        segments = segments, metric = metric, generation = generation,
      }
    end
    specs[tally] = spec
  end
  return spec
end

local function parse(text)
  local flags, count, at = read(HEADER, text)
  local members, links = {}, NONE
  for index = 1, count do
    local marks, ts, cell, tally, due, epoch
    local high, low = 0, 0
    marks, ts, cell, tally, due, epoch, at = read(MEMBER, text, at)
    if marks ~= 0 then
      if band(marks, SUMMED) ~= 0 then
        high, low, at = read(SUM, text, at)
      elseif band(marks, CONVERTED) ~= 0 then
        high = 1
      end
      marks = band(marks, TWO_ARMS + MERGED + SHARED)
    end
    members[index] = {marks = marks, ts = ts, cell = cell, tally = tally, due = due, epoch = epoch, high = high, low = low}
  end
  if band(flags, LINKED) ~= 0 then
    links = {}
    count, at = read('B', text, at)
    for index = 1, count do
      local user, scope, generation, ts, joined, keep
      user, scope, generation, ts, joined, keep, at = read(LINK, text, at)
      links[index] = {user = user, scope = scope, generation = generation, ts = ts, joined = joined, keep = keep}
    end
  end
  return {members = members, links = links, conversions = sub(text, at), paged = band(flags, PAGED) ~= 0}
end

local function serialise(members, links, conversions, paged)
  local pieces = {pack(HEADER, (paged and PAGED or 0) + (#links > 0 and LINKED or 0), #members)}
  for index = 1, #members do
    local m = members[index]
    local summed = m.low ~= 0 or (m.high ~= 0 and m.high ~= 1)
    local marks = m.marks + (summed and SUMMED or m.high * CONVERTED)
    pieces[#pieces + 1] = pack(MEMBER, marks, m.ts, m.cell, m.tally, m.due, m.epoch)
    if summed then pieces[#pieces + 1] = pack(SUM, m.high, m.low) end
  end
  if #links > 0 then
    pieces[#pieces + 1] = pack('B', #links)
    for _, l in ipairs(links) do
      pieces[#pieces + 1] = pack(LINK, l.user, l.scope, l.generation, l.ts, l.joined, l.keep)
    end
  end
  pieces[#pieces + 1] = conversions
  return concat(pieces)
end

-- `text` is what the bucket holds for this user, or false.
local function open_record(bucket, user, text)
  local spilled = text == STUB
  if spilled then text = call('HGET', SPILL, user) end
  local record = text and parse(text) or {members = {}, links = NONE, conversions = '', paged = false}
  record.bucket, record.user, record.spilled = bucket, user, spilled
  return record
end

local function page_number(id) return string.byte(id) % PAGES end

local function page_of(record, number)
  if not record.paged then return record.conversions end
  return call('HGET', SPILL, record.user .. string.char(number)) or ''
end

local function set_page(record, number, conversions)
  if not record.paged then
    record.conversions = conversions
  elseif conversions == '' then
    call('HDEL', SPILL, record.user .. string.char(number))
  else
    call('HSET', SPILL, record.user .. string.char(number), conversions)
  end
end

local function all_conversions(record)
  if not record.paged then return record.conversions end
  local pages = {}
  for number = 0, PAGES - 1 do pages[number + 1] = page_of(record, number) end
  return concat(pages)
end

local function spread_over_pages(record)
  local pages, conversions = {}, record.conversions
  for at = 1, #conversions, CONVERSION_SIZE do
    local entry = sub(conversions, at, at + CONVERSION_SIZE - 1)
    pages[page_number(entry)] = (pages[page_number(entry)] or '') .. entry
  end
  record.paged, record.conversions = true, ''
  for number, page in pairs(pages) do set_page(record, number, page) end
end

local function save_record(record)
  if #record.conversions > PAGE_AFTER_BYTES then spread_over_pages(record) end
  local text = serialise(record.members, record.links, record.conversions, record.paged)
  if #text > INLINE_BYTES then
    call('HSET', SPILL, record.user, text)
    if not record.spilled then call('HSET', record.bucket, record.user, STUB) end
    return
  end
  if record.spilled then call('HDEL', SPILL, record.user) end
  if text == '\0\0\0' then
    call('HDEL', record.bucket, record.user)
  else
    call('HSET', record.bucket, record.user, text)
  end
end

-- The scope of a conversion or link is its event's metric, or one tally if the event named an experiment.
local function applies(tally, spec, scope, generation)
  return spec and (scope == tally or (scope == spec.metric and generation >= spec.generation))
end

-- A window only ever moves earlier, so a conversion that is not past its end may count, now or later.
local function is_needed(record, scope, generation, ts)
  for _, member in ipairs(record.members) do
    local spec = spec_of(member.tally)
    if applies(member.tally, spec, scope, generation) and ts <= member.ts + spec.window then return true end
  end
  return false
end

local function covers(link, member)
  return member.ts <= link.ts and applies(member.tally, spec_of(member.tally), link.scope, link.generation)
end

local function link_is_needed(record, link)
  for _, member in ipairs(record.members) do
    if covers(link, member) then return true end
  end
  return false
end

-- What no exposure needs is noted here, to be dropped once the watermark passes `keep`, in seconds.
local waiting, waiting_until = {}, 0
local function wait(user, number, keep)
  waiting[#waiting + 1] = user .. string.char(number)
  if keep > waiting_until then waiting_until = keep end
end

local function write_waiting()
  if #waiting > 0 then call('ZADD', WAITING, 'GT', waiting_until, concat(waiting)) end
end
