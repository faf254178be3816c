-- The items that a user's record is made of; see layout.py for the bytes. Each keeps its `text`, and has an
-- `origin`: the id that it was sent under, which is the record's own unless the item was handed over.
local EXPOSURE, LINK, OUTCOMES, PAGED, CONVERSION = 128, 192, 208, 209, 224 -- tags, to which flags are added
local HELD, LATENESS, DUE, TWO_ARMS, COVARIATES, HANDED_EXPOSURE = 1, 2, 4, 8, 16, 32
local GENERATION, KEEP, FORMER, HANDED = 1, 2, 4, 8
local VALUE, CURRENCY, ONE_TALLY = 1, 2, 4 -- and HANDED
local RECORD = '\4'
local EXPOSURE_FIELDS = 'BI4i8HI4' -- tag, tally, time, cell, epoch
local LINK_FIELDS = 'BI4c8i8' -- tag, scope, user, time
local CONVERSION_FIELDS = 'Bc8I4I4i8I4' -- tag, id, event, generation, time, keep
local AN_EXPOSURE, A_LINK, A_CONVERSION = '>' .. EXPOSURE_FIELDS, '>' .. LINK_FIELDS, '>' .. CONVERSION_FIELDS

local band, byte, char = bit.band, string.byte, string.char
local NONE = {}

-- Each reader returns the item at `start`, and the position after it.
local function read_exposure(text, start, user)
  local tag, tally, ts, cell, epoch, at = read(AN_EXPOSURE, text, start)
  local item = {tally = tally, ts = ts, cell = cell, epoch = epoch, origin = user, text = false}
  if tag ~= EXPOSURE then
    if band(tag, HELD) ~= 0 then item.held, at = read('>I4', text, at) end
    if band(tag, LATENESS) ~= 0 then item.lateness, at = read('>i8', text, at) end
    if band(tag, DUE) ~= 0 then item.due, at = read('>I4', text, at) end
    if band(tag, COVARIATES) ~= 0 then item.covariates, at = read('>Hc0', text, at) end
    if band(tag, HANDED_EXPOSURE) ~= 0 then item.origin, at = read('c8', text, at) end
    item.two_arms = band(tag, TWO_ARMS) ~= 0
  end
  item.text = sub(text, start, at - 1)
  return item, at
end

-- A link says that its origin was seen with `user`. One without `keep` is for the tally that `scope` names.
local function read_link(text, start, user)
  local tag, scope, owner, ts, at = read(A_LINK, text, start)
  local item = {scope = scope, user = owner, ts = ts, generation = 0, origin = user, former = band(tag, FORMER) ~= 0}
  if band(tag, GENERATION) ~= 0 then item.generation, at = read('>I4', text, at) end
  if band(tag, KEEP) ~= 0 then item.keep, at = read('>I4', text, at) end
  if band(tag, HANDED) ~= 0 then item.origin, at = read('c8', text, at) end
  return item, at
end

-- Links change in place, so they keep no text.
local function link_text(link, user)
  local tag, rest = LINK + (link.former and FORMER or 0), ''
  if link.generation > 0 then tag, rest = tag + GENERATION, pack('>I4', link.generation) end
  if link.keep then tag, rest = tag + KEEP, rest .. pack('>I4', link.keep) end
  if link.origin ~= user then tag, rest = tag + HANDED, rest .. link.origin end
  return pack(A_LINK, tag, link.scope, link.user, link.ts) .. rest
end

-- A conversion has no `value` if none was needed, or none could be read. Its text lies in `source`.
local function read_conversion(text, start, user)
  local tag, id, event, generation, ts, keep, at = read(A_CONVERSION, text, start)
  local item = {id = id, event = event, generation = generation, ts = ts, keep = keep, origin = user, text = false}
  if tag ~= CONVERSION then
    if band(tag, VALUE) ~= 0 then item.value, at = read('>d', text, at) end
    if band(tag, CURRENCY) ~= 0 then item.currency, at = read('Bc0', text, at) end
    if band(tag, ONE_TALLY) ~= 0 then item.tally, at = read('>I4', text, at) end
    if band(tag, HANDED) ~= 0 then item.origin, at = read('c8', text, at) end
  end
  item.text = sub(text, start, at - 1)
  return item, at
end

local function read_conversions(text, user)
  local conversions, count, at, length = {}, 0, 1, #text
  while at <= length do
    count = count + 1
    conversions[count], at = read_conversion(text, at, user)
  end
  return conversions
end

local function with_flag(text, flag) return char(bit.bor(byte(text), flag)) .. sub(text, 2) end

-- An exposure or a conversion as another user's record holds it.
local function handed_text(item, user)
  if item.origin ~= user then return item.text end
  return with_flag(item.text, item.cell and HANDED_EXPOSURE or HANDED) .. user
end

-- Conversions come last, and stay text until they are needed. `outcomes` is by tally; see outcomes.lua.
local function parse(text, user)
  local exposures, links, outcomes, paged, at, length = NONE, NONE, false, false, 2, #text
  while at <= length do
    local tag = byte(text, at)
    if tag >= CONVERSION then
      break
    elseif tag < LINK then
      if exposures == NONE then exposures = {} end
      exposures[#exposures + 1], at = read_exposure(text, at, user)
    elseif tag < OUTCOMES then
      if links == NONE then links = {} end
      links[#links + 1], at = read_link(text, at, user)
    elseif tag == OUTCOMES then
      local tally, count, numbers
      tally, count, at = read('>xI4B', text, at)
      numbers = {read('>' .. string.rep('d', count), text, at)}
      outcomes, at = outcomes or {}, table.remove(numbers)
      outcomes[tally] = numbers
    else
      paged, at = true, at + 1
    end
  end
  return {
    user = user, exposures = exposures, links = links, outcomes = outcomes, paged = paged,
    conversions = sub(text, at), spilled = false, withdrawn = false, changed = false,
  }
end

local function serialise(record, with_outcomes)
  local text = RECORD
  for _, exposure in ipairs(record.exposures) do text = text .. exposure.text end
  for _, link in ipairs(record.links) do text = text .. link_text(link, record.user) end
  for tally, numbers in pairs(with_outcomes and record.outcomes or NONE) do
    text = text .. pack('>BI4B' .. string.rep('d', #numbers), OUTCOMES, tally, #numbers, unpack(numbers))
  end
  return text .. (record.paged and char(PAGED) or record.conversions)
end

local function append(record, field, item)
  if record[field] == NONE then record[field] = {} end
  local list = record[field]
  list[#list + 1] = item
end
