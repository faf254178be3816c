-- Where a paged record keeps its items, so that one more costs the same however many there are. All lie in SPILL.
--
-- Each has a *position*. A conversion's is between 0 and PAGES, by its id, and a page holds a range of them.
-- The exposures and links of one origin lie together, at a negative position: OWN in the record itself, and the
-- others below it in the order in which they came.
local PAGES, OWN = 64, -1
local PAGE_BYTES, SPLIT_INTO, NARROWEST_PAGE = 4096, 8, 2 ^ -30
-- What is left of a page that was split. It reads as a conversion that no tally takes.
local SPLIT = pack(A_CONVERSION, CONVERSION, string.rep('\0', 8), 0, 0, 0, 2 ^ 32 - 1)

local function page_number(id) return byte(id) % PAGES end
local function position_of(id) return page_number(id) + read('>xI4', id) / 2 ^ 32 end

local function page_field(user, from, width) return user .. (width == 1 and char(from) or pack('>dd', from, width)) end

local function page_at(user, position)
  local width = 1
  while true do
    local from = position - position % width
    local text = call('HGET', SPILL, page_field(user, from, width)) or ''
    if sub(text, 1, #SPLIT) ~= SPLIT then return {from = from, width = width, text = text} end
    width = width / SPLIT_INTO
  end
end

local function remove_page(user, from, width)
  call('HDEL', SPILL, page_field(user, from, width))
  if width == 1 then return end
  local whole = width * SPLIT_INTO
  local start = from - from % whole
  for part = 0, SPLIT_INTO - 1 do
    if call('HEXISTS', SPILL, page_field(user, start + part * width, width)) == 1 then return end
  end
  remove_page(user, start, whole)
end

local function spread_over_pages(user, text, width)
  local pages = {}
  for _, conversion in ipairs(read_conversions(text, user)) do
    local position = position_of(conversion.id)
    local from = position - position % width
    pages[from] = pages[from] or {}
    table.insert(pages[from], conversion.text)
  end
  for from, texts in pairs(pages) do call('HSET', SPILL, page_field(user, from, width), concat(texts)) end
end

local function set_page(user, page, text)
  if text == '' then return remove_page(user, page.from, page.width) end
  local is_full = #text > PAGE_BYTES and page.width > NARROWEST_PAGE
  if is_full then spread_over_pages(user, text, page.width / SPLIT_INTO) end
  call('HSET', SPILL, page_field(user, page.from, page.width), is_full and SPLIT or text)
end

-- The index counts the origins that were ever added and those that are `kept`, and holds the `views` of busy.lua.
local function index_field(user) return user .. 'index' end
local function origin_field(user, position) return user .. pack('>i4', position) end

local function load_index(record)
  local stored = call('HGET', SPILL, index_field(record.user))
  record.index, record.origins, record.position = stored and cmsgpack.unpack(stored), {}, OWN
end

local function first_position(record) return OWN - (record.index and record.index.added or 0) end

-- What holds this origin's `exposures` and `links`. Its `ids` are those of the origin's conversions, or false if
-- more than these depend on whom it belongs to.
local function items_of(record, origin)
  if not record.index or origin == record.user then return record end
  local items = record.origins[origin]
  if not items then
    local stored = call('HGET', SPILL, record.user .. origin)
    local text, ids, position = RECORD, '', nil
    if stored then text, ids, position = cmsgpack.unpack(stored) end
    items = parse(text, record.user)
    items.origin, items.ids, items.position, record.origins[origin] = origin, ids, position, items
  end
  return items
end

-- The same, for one who is about to change them.
local function items_to_change(record, origin)
  local items, index = items_of(record, origin), record.index
  if index and not items.position then
    index.added, index.kept = index.added + 1, index.kept + 1
    items.position = first_position(record)
    call('HSET', SPILL, origin_field(record.user, items.position), origin)
  end
  items.changed = true
  return items
end

local function items_at(record, position)
  local origin = position == OWN and record.user or call('HGET', SPILL, origin_field(record.user, position))
  return origin and items_of(record, origin)
end

local function remove_origin(record, items)
  call('HDEL', SPILL, record.user .. items.origin, origin_field(record.user, items.position))
  record.index.kept, record.origins[items.origin] = record.index.kept - 1, nil
end

local function save_index(record)
  for origin, items in pairs(record.origins) do
    if items.changed then
      call('HSET', SPILL, record.user .. origin, cmsgpack.pack(serialise(items), items.ids, items.position))
    end
  end
  call('HSET', SPILL, index_field(record.user), cmsgpack.pack(record.index))
end
