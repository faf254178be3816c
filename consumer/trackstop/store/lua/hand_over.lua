-- An anonymous id's items are copied to the user whom it is linked to, who may live on another shard. The writer
-- carries them there. The links go along, so each record can tell for itself which items count in it, and a
-- user who turns out not to be the first is told so by the earlier link.
--
-- A repeated event hands over as much as it did the first time, so a replay finishes what a crash cut short.
local handed_over = {}

local function send(user, text)
  handed_over[#handed_over + 1] = user
  handed_over[#handed_over + 1] = text
end

-- A record of the standing links and these items, exposures first.
local function message(record, items)
  local pieces = {RECORD}
  for _, link in ipairs(record.links) do
    if not link.former then pieces[#pieces + 1] = link_text(link, nil) end
  end
  for _, item in ipairs(items) do pieces[#pieces + 1] = handed_text(item, record.user) end
  return concat(pieces)
end

local function send_to_linked_users(record, text, with_former, except)
  local told = {[except or record.user] = true}
  for _, link in ipairs(record.links) do
    if link.origin == record.user and (with_former or not link.former) and not told[link.user] then
      told[link.user] = true
      text = text or message(record, NONE)
      send(link.user, text)
    end
  end
end

local function has_link(record, is_own)
  for _, link in ipairs(record.links) do
    if (link.origin == record.user) == is_own then return true end
  end
  return false
end

local function hand_over_items(record, items)
  if has_link(record, true) then send_to_linked_users(record, message(record, items), false) end
end

-- `link` is an event's, and `standing` is what the record holds in its place.
local function hand_over_for_link(record, link, standing)
  if standing.user ~= link.user then
    send(link.user, message(record, NONE))
  elseif standing.ts == link.ts then
    local items = {unpack(record.exposures)}
    for _, conversion in ipairs(all_conversions(record)) do items[#items + 1] = conversion end
    if #items > 0 or has_link(record, false) then send(link.user, message(record, items)) end
    send_to_linked_users(record, nil, true, link.user)
  end
end
