-- Reads a record of format 1 as one of today's, which counts just as it did.
--
-- Its bytes are flags (1: conversions are in pages, 2: has links), a count and the members, a count and the links,
-- then the conversions. A link or a conversion had one scope: an event's name, or a tally.
local function parse_format_1(text, user, pages)
  local HAS_PAGES, HAS_LINKS, MEMBER_SUM, MEMBER_TWO_ARMS, MERGED, COPY = 1, 2, 2, 4, 8, 16
  local record, counted_here, merged = parse(RECORD, user), {}, {}

  local flags, count, at = read('>BH', text)
  for _ = 1, count do
    local marks, ts, cell, tally, due, epoch
    marks, ts, cell, tally, due, epoch, at = read('>Bi8HI4I4I4', text, at)
    if band(marks, MEMBER_SUM) ~= 0 then at = at + 16 end
    local list = band(marks, MERGED) ~= 0 and merged or counted_here
    list[#list + 1] = spec_of(tally) or nil
    if band(marks, COPY) == 0 then -- A copy is of an exposure that was sent under the user's own id.
      local tag = EXPOSURE + DUE + (band(marks, MEMBER_TWO_ARMS) ~= 0 and TWO_ARMS or 0)
      append(record, 'exposures', (read_exposure(pack(AN_EXPOSURE .. 'I4', tag, tally, ts, cell, epoch, due), 1, user)))
    end
  end

  -- Format 1 ignored a link that was older than the exposure, so no link may reach a tally that counts here.
  count = 0
  if band(flags, HAS_LINKS) ~= 0 then count, at = read('B', text, at) end
  for _ = 1, count do
    local owner, scope, generation, ts, joined, keep
    owner, scope, generation, ts, joined, keep, at = read('>c8I4I4i8i8I4', text, at)
    ts = joined > 0 and min(joined, ts) or ts
    local link = {scope = scope, user = owner, ts = ts, generation = generation, origin = user}
    link.keep = not spec_of(scope) and keep or nil
    local is_harmless = true
    for _, spec in ipairs(counted_here) do is_harmless = is_harmless and not takes_link(spec, link) end
    if is_harmless then append(record, 'links', link) end
    for _, spec in ipairs(is_harmless and NONE or merged) do
      if takes_link(spec, link) then
        append(record, 'links', {scope = spec.tally, user = owner, ts = ts, generation = 0, origin = user})
      end
    end
  end

  record.had_pages = band(flags, HAS_PAGES) ~= 0
  local stored, conversions = record.had_pages and pages(user) or sub(text, at), {}
  for start = 1, #stored, 36 do
    local id, scope, generation, ts, value, keep = read('>c8I4I4i8dI4', stored, start)
    local spec = spec_of(scope)
    local tag, event = CONVERSION + VALUE + (spec and ONE_TALLY or 0), spec and spec.metrics[1].event or scope
    local item = pack(A_CONVERSION .. 'd', tag, id, event, generation, ts, keep, value)
    conversions[#conversions + 1] = spec and item .. tally_name(scope) or item
  end
  record.conversions = concat(conversions)
  return record
end
