-- Counts the user of a paged record, whose items are too many to read for each change.
--
-- For each tally the record has a *view*: the user's `part` in that tally, as far as the items before its `cursor`
-- tell. Most changes adjust the part. One that cannot, such as an earlier first exposure, moves the cursor back,
-- and the items are read again over as many calls as that takes. Until then the part last `counted` stands.
local MOST_ORIGINS_INLINE, MOST_IDS_LISTED = 12, 32

local busy = {}
local busy_records = {} -- by user. They stay open until the end of the call.

local function restart_conversions(view)
  local part = view.part
  view.cursor, part.outcomes, part.details, part.earliest = min(view.cursor, 0), no_outcomes(spec_of(view.tally)), {}, nil
end

-- `arms` counts the exposures by arm, and `origins` those that are not the user's own.
local function restart(record, view)
  view.cursor, view.part = first_position(record), {first = false, arms = {}, origins = 0}
  restart_conversions(view)
end

local function restart_all(record)
  for _, view in ipairs(record.index.views) do restart(record, view) end
end

-- Makes it if need be. Its `ts` is that of the latest exposure.
local function view_for(record, exposure)
  local views = record.index.views
  for _, view in ipairs(views) do
    if view.tally == exposure.tally then
      view.ts = max(view.ts, exposure.ts)
      return view
    end
  end
  views[#views + 1] = {tally = exposure.tally, ts = exposure.ts}
  restart(record, views[#views])
  return views[#views]
end

local function take_exposure(record, view, exposure, sign)
  local spec, part = spec_of(view.tally), view.part
  local first, arm = part.first, exposure.two_arms and 'two' or arm_of(spec, exposure)
  local count = (part.arms[arm] or 0) + sign
  part.arms[arm] = count > 0 and count or nil
  if exposure.origin ~= record.user then part.origins = part.origins + sign end
  if sign < 0 then
    if exposure.text == first.text then restart(record, view) end
  elseif not first or exposure.origin == first.origin or exposure_precedes(spec, exposure, first) then
    if not first or exposure.ts < (part.earliest or exposure.ts) then restart_conversions(view) end
    part.first = exposure
  end
end

-- Adds an origin's exposure if it belongs here, or withdraws it if it does not.
local function take_exposures(record, view, items, sign)
  for _, exposure in ipairs(items.exposures) do
    if exposure.tally == view.tally and belongs(record, spec_of(view.tally), exposure.origin) == (sign > 0) then
      return take_exposure(record, view, exposure, sign)
    end
  end
end

function busy.replace_exposure(record, items, old, new)
  local view = view_for(record, new)
  if items.position < view.cursor and belongs(record, spec_of(new.tally), new.origin) then
    take_exposure(record, view, new, 1)
    if old then take_exposure(record, view, old, -1) end
  end
end

-- Returns their outcomes. The first exposure may move back as far as `earliest` before one of them crosses an end
-- of a window.
local function take_into_part(record, view, conversions, sign)
  local spec, part = spec_of(view.tally), view.part
  local start, earliest = part.first.ts, part.earliest or -math.huge
  for _, conversion in ipairs(conversions) do
    local event, ts = event_of(spec, conversion), conversion.ts
    for _, index in ipairs(event and event.metrics or NONE) do
      local window = spec.metrics[index].window
      if ts <= start + window then earliest = max(earliest, ts < start and ts + 1 or ts - window) end
    end
  end
  part.earliest = earliest > -math.huge and earliest or nil
  return take_conversions(record, spec, part.first, conversions, part.details, sign)
end

-- Returns, by view, the outcomes of those of the conversions that it has read.
local function take_read_conversions(record, conversions, sign)
  local taken = {}
  for _, view in ipairs(record.index.views) do
    local passed = {}
    for _, conversion in ipairs(view.part.first and conversions or NONE) do
      if position_of(conversion.id) < view.cursor then passed[#passed + 1] = conversion end
    end
    if passed[1] then taken[view] = take_into_part(record, view, passed, sign) end
  end
  return taken
end

-- Both arguments are results of `take_read_conversions`, for every copy of the same ids.
local function replace_outcomes(before, after)
  for view, outcomes in pairs(after) do
    if not exchange_outcomes(spec_of(view.tally), view.part.outcomes, before[view], outcomes) then
      restart_conversions(view)
    end
  end
end

-- `copies` are those of its id that the record had.
function busy.add_conversion(record, copies, new)
  local before = take_read_conversions(record, copies, -1)
  local after = {new}
  for index, copy in ipairs(copies) do after[index + 1] = copy end
  replace_outcomes(before, take_read_conversions(record, after, 1))
end

local function copies_of(record, ids)
  local copies = {}
  for at = 1, #ids, 8 do
    local id = sub(ids, at, at + 7)
    for _, conversion in ipairs(read_page(record, page_at(record.user, position_of(id)))) do
      if conversion.id == id then copies[#copies + 1] = conversion end
    end
  end
  return copies
end

-- A conversion that is known and not listed has outlived its origin's other items, so no link has counted it.
function busy.list_conversion(record, conversion, is_known)
  local ids = items_of(record, conversion.origin).ids
  if not ids or string.find(ids, conversion.id, 1, true) then return end
  items_to_change(record, conversion.origin).ids = #ids < 8 * MOST_IDS_LISTED and ids .. conversion.id
  if is_known then restart_all(record) end
end

-- Other origins' items reach this record by way of the link's user.
function busy.note_chain(record, link)
  local items = items_of(record, link.user)
  if not items.ids then return end
  items_to_change(record, link.user).ids = false
  if items.links[1] then restart_all(record) end
end

function busy.replace_links(record, items, new, links)
  local origin, old_links, changed = new.origin, items.links, {}
  for _, view in ipairs(record.index.views) do
    local spec = spec_of(view.tally)
    local first = first_link(record, spec, origin)
    if takes_link(spec, new) and (not first or link_precedes(new, first)) then
      items.links = links
      local belongs_now = belongs(record, spec, origin)
      items.links = old_links
      if not items.ids then
        restart(record, view)
      elseif belongs_now ~= belongs(record, spec, origin) then
        changed[view] = belongs_now and 1 or -1
      end
    end
  end
  local copies = next(changed) and copies_of(record, items.ids) or NONE
  local before = take_read_conversions(record, copies, -1)
  items.links = links
  replace_outcomes(before, take_read_conversions(record, copies, 1))
  for view, sign in pairs(changed) do
    if items.position < view.cursor then take_exposures(record, view, items, sign) end
  end
end

-- Returns whether the view has read everything.
local function read_on(record, view, most_work)
  local spec = spec_of(view.tally)
  while view.cursor < PAGES and work_done < most_work do
    local position, part = view.cursor, view.part
    if position < 0 then
      take_exposures(record, view, items_at(record, position) or parse(RECORD), 1)
      view.cursor = position + 1
      spend(6)
    elseif part.first then
      local page = page_at(record.user, position)
      local conversions = read_page(record, page)
      if conversions[1] then exchange_outcomes(spec, part.outcomes, nil, take_into_part(record, view, conversions, 1)) end
      view.cursor = page.from + page.width
    else
      view.cursor = PAGES
    end
  end
  return view.cursor == PAGES
end

local function count_part(spec, part, sign)
  if not part.first then return end
  count_outcomes(spec, part.first, part.outcomes, part.arms.two or next(part.arms, (next(part.arms))), sign)
  for name, count in pairs(part.details) do add_detail(spec.tally, name, sign * count) end
end

-- Reads on in every view, and counts those that end. Returns whether all did.
local function settle(record, most_work)
  local is_settled = true
  for _, view in ipairs(record.index.views) do
    if read_on(record, view, most_work) then
      local spec, part = spec_of(view.tally), cmsgpack.pack(view.part)
      if part ~= view.counted and not view.is_adopted then
        if view.counted then count_part(spec, cmsgpack.unpack(view.counted), -1) end
        count_part(spec, view.part, 1)
      end
      local is_busy = view.part.origins > BUSY_IDS and 1 or 0
      add_detail(view.tally, 'busy_ids', is_busy - (view.is_busy or 0))
      view.counted, view.is_busy, view.is_adopted = part, is_busy, nil
    else
      is_settled = false
    end
  end
  return is_settled
end

-- Pages a record that was counted without views. They must learn how, before anything about the user may change.
local function adopt(record)
  local exposures, links = record.exposures, record.links
  if not record.paged then
    page_conversions(record)
    load_index(record)
  end
  record.index = record.index or {added = 0, kept = 0, views = {}}
  record.exposures, record.links, record.outcomes, record.changed = NONE, NONE, false, true
  for field, list in pairs({exposures = exposures, links = links}) do
    for _, item in ipairs(list) do
      append(items_to_change(record, item.origin), field, item)
      if item.origin ~= record.user then items_of(record, item.origin).ids = false end
      if item.cell and spec_of(item.tally) then view_for(record, item) end
    end
  end
  for _, link in ipairs(links) do busy.note_chain(record, link) end
  restart_all(record)
  for _, view in ipairs(record.index.views) do view.is_adopted = true end
  spend(#exposures + #links)
end

local function has_many_origins(record)
  if #record.links <= MOST_ORIGINS_INLINE then return false end
  local seen, count = {}, 0
  for _, link in ipairs(record.links) do
    if not seen[link.origin] then seen[link.origin], count = true, count + 1 end
  end
  return count > MOST_ORIGINS_INLINE
end

-- Returns the record, and whether it may change yet.
function busy.open(bucket, user, stored)
  local record = busy_records[user]
  if not record then
    record = open_record(bucket, user, stored)
    if not (record.paged or has_many_origins(record)) then return record, true end
    busy_records[user], record.bucket = record, bucket
    if record.index then keep_where(record.index, 'views', is_live) end
    if not record.index or record.outcomes then adopt(record) end
  end
  for _, view in ipairs(record.index.views) do
    if view.is_adopted then return record, settle(record, WORK_A_CALL) end
  end
  return record, true
end

function busy.write_records()
  local most_work = max(WORK_A_CALL, work_done + WORK_A_CALL / 10)
  for user, record in pairs(busy_records) do
    if not settle(record, most_work) then put_back(SILENT, user, RECORD) end
    save_index(record)
    if record.changed then save_record(record, record.bucket, true) end
  end
end
