-- An anonymous id's items are copied to the user whom it is linked to, who may live on another shard. The writer
-- carries them there. The links go along, so each record can tell for itself which items count in it, and a
-- user who turns out not to be the first is told so by the earlier link.
--
-- A repeated event hands over as much as it did the first time, so a replay finishes what a crash cut short.
local ITEMS_A_MESSAGE = 32
local COPY, COPY_FIELDS = '\5', '>c1c8d' -- in place of a record: hand over to this user, from this position on

local hand_over = {}

-- `steps` counts the hand-overs that led to this one. One more than the links followed tells two ids that they
-- belong to each other.
local function send(user, text, steps)
  if steps <= MOST_LINKS_FOLLOWED then put_back(SILENT + steps + 1, user, text) end
end

-- Those that say whom the items belong to.
local function links_of(record, items)
  if not record.index then return record.links end
  local links, seen, origins = {}, {}, {record.user}
  for _, item in ipairs(items) do origins[#origins + 1] = item.origin end
  for _ = 0, MOST_LINKS_FOLLOWED do
    local users = {}
    for _, origin in ipairs(origins) do
      for _, link in ipairs(seen[origin] and NONE or items_of(record, origin).links) do
        links[#links + 1], users[#users + 1] = link, not link.former and link.user or origin
      end
      seen[origin] = true
    end
    origins = users
  end
  return links
end

-- A record of these items, which have their conversions last, and of their standing links.
local function message(record, items)
  local pieces = {RECORD}
  for _, link in ipairs(links_of(record, items)) do
    if not link.former then pieces[#pieces + 1] = link_text(link, nil) end
  end
  for _, item in ipairs(items) do
    if item.text then pieces[#pieces + 1] = handed_text(item, record.user) end
  end
  spend(#pieces)
  return concat(pieces)
end

local function send_items(record, user, items, steps)
  for first = 1, #items, ITEMS_A_MESSAGE do
    send(user, message(record, {unpack(items, first, min(first + ITEMS_A_MESSAGE - 1, #items))}), steps)
  end
end

function hand_over.to_linked_users(record, items, steps, with_former, except)
  local told, text = {[except or record.user] = true}, nil
  for _, link in ipairs(record.links) do
    if link.origin == record.user and (with_former or not link.former) and not told[link.user] then
      told[link.user] = true
      text = text or message(record, items)
      send(link.user, text, steps)
    end
  end
end

local function is_linked_to(record, user)
  for _, link in ipairs(record.links) do
    if link.user == user and not link.former then return true end
  end
  return false
end

-- Hands over a paged record's items, as far as this call has time.
function hand_over.copy_pages(record, request)
  local _, user, position = read(COPY_FIELDS, request)
  if not is_linked_to(record, user) then return end
  position = max(position, first_position(record))
  while position < PAGES and work_done < WORK_A_CALL do
    if position < 0 then
      local items = items_at(record, position) or parse(RECORD)
      send_items(record, user, {items.links[1]}, 0)
      send_items(record, user, items.exposures, 0)
      position = position + 1
      spend(6)
    else
      local page = page_at(record.user, position)
      send_items(record, user, read_page(record, page), 0)
      position = page.from + page.width
    end
  end
  if position < PAGES then put_back(SILENT, record.user, pack(COPY_FIELDS, COPY, user, position)) end
end

local function has_handed_link(record)
  for _, link in ipairs(record.links) do
    if link.origin ~= record.user then return true end
  end
  return false
end

local function copy_record(record, user)
  if record.paged then
    record.copied_to = record.copied_to or {}
    if not record.copied_to[user] then put_back(SILENT, record.user, pack(COPY_FIELDS, COPY, user, -math.huge)) end
    record.copied_to[user] = true
    return
  end
  local items = {unpack(record.exposures)}
  for _, conversion in ipairs(read_page(record)) do items[#items + 1] = conversion end
  if items[1] then
    send_items(record, user, items, 0)
  elseif has_handed_link(record) then
    send(user, message(record, NONE), 0)
  end
end

-- `link` is an event's, and `standing` is what the record holds in its place.
function hand_over.for_link(record, link, standing)
  if standing.user ~= link.user then
    send(link.user, message(record, NONE), 0)
  elseif standing.ts == link.ts then
    copy_record(record, link.user)
    hand_over.to_linked_users(record, NONE, 0, true, link.user)
  end
end
