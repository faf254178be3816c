-- What `merge` would do, byte for byte but with less work, for the commonest records. Each kind of operation has
-- its own loop, because a Lua call or a new string costs about a twentieth of a whole operation.
local ONE_EXPOSURE, ONE_LINK = 20, 22 -- the lengths of records whose item has no flags
local LONGEST_CONVERSION = INLINE_BYTES - ONE_EXPOSURE + 1 -- of a record with room for an exposure; two are longer
local SHORTEST_CONVERSION, VALUE_AT = 30, 31 -- of a record of one conversion
local A_RUN = 2 -- operations that ended alike, after which the next is expected to

-- The two records that were joined, if this is one exposure and one conversion.
local function halves(stored)
  local length = #stored - ONE_EXPOSURE + 1
  if length < SHORTEST_CONVERSION or length > LONGEST_CONVERSION then return end
  local version, first, second = read('>BBxxxxxxxxxxxxxxxxxxB', stored)
  if version == 4 and first == EXPOSURE and second >= CONVERSION and second <= CONVERSION + VALUE + CURRENCY then
    return sub(stored, 1, ONE_EXPOSURE), RECORD .. sub(stored, ONE_EXPOSURE + 1)
  end
end

-- The delay up to which a conversion counts for all of the event's metrics. -1 if one of them is paired.
local function plain_window(spec, event)
  local window = event.window
  for _, index in ipairs(event.changes) do
    local metric = spec.metrics[index]
    window = (metric.per or metric.covariate) and -1 or min(window, metric.window)
    metric.is_whole = not metric.reducer.takes_values and metric.cap >= 1 and metric.cap == floor(metric.cap)
  end
  event.plain_window = window
  return window
end

-- Counts a user's first conversion in `place`, within the plain window and with no currency. Its record begins
-- after `offset` in `source`.
local function count_plainly(spec, place, cell, metrics, tag, source, offset)
  for at = 1, #metrics do
    local index = metrics[at]
    local metric = spec.metrics[index]
    local y = not metric.reducer.takes_values and 1 or tag > CONVERSION and read('>d', source, offset + VALUE_AT)
    if metric.is_whole then -- Sums of whole numbers need no care.
      local change = cell_at(place, index, cell)
      change[2], change[3], change[5] = change[2] + 1, change[3] + 1, change[5] + 1
    elseif y and y ~= 0 then
      add_outcome(spec, cell_at(place, index, cell), within_cap(y, metric.cap), 1)
    end
    if y and index == 1 then spec.claimed = (spec.claimed or 0) + 1 end
  end
end

-- Counts a user's first conversion, if their exposure needs it. Returns whether it did. The arguments are the
-- exposure's record and fields, then the conversion's.
local function convert(user, seen, spec, exposed, cell, epoch, source, offset, tag, name, generation, ts)
  local event, delay = spec and generation >= spec.since and spec.events[name], ts - exposed
  if not event or delay > event.window then return false end
  if tag <= CONVERSION + VALUE and delay >= 0 and delay <= (event.plain_window or plain_window(spec, event)) then
    count_plainly(spec, place_of(spec, exposed, epoch), cell, event.metrics, tag, source, offset)
  else
    local conversion = read_conversion(source, offset + 2, user)
    count_conversion(spec, read_exposure(seen, 2, user), no_outcomes(spec), event, conversion)
  end
  return true
end

local function book_plain_conversions()
  for tally, spec in pairs(specs) do
    if spec and spec.claimed then
      add_detail(tally, 'counted', spec.claimed)
      add_detail(tally, 'no_exposure', -spec.claimed)
    end
  end
end

local function count_exposure_with_flags(spec, user, text)
  local first = read_exposure(text, 2, user)
  local place, outcomes = place_of_exposure(spec, first), first.covariates and no_outcomes(spec)
  add_users(place, first.cell, 1)
  for index = 1, outcomes and #spec.metrics or 0 do count_outcome(place, first, outcomes, index, 1) end
end

-- Adds an exposure with no flags to a record of one conversion that it needs. Returns whether it did.
local function join_exposure(bucket, user, stored, text, spec, exposed, cell, epoch)
  if #stored < SHORTEST_CONVERSION or #stored > LONGEST_CONVERSION then return false end
  local version, tag, name, generation, ts = read('>BBxxxxxxxxI4I4i8', stored)
  if version ~= 4 or tag < CONVERSION or tag > CONVERSION + VALUE + CURRENCY then return false end
  if not convert(user, text, spec, exposed, cell, epoch, stored, 0, tag, name, generation, ts) then return false end
  call('HSET', bucket, user, text .. sub(stored, 2))
  return true
end

-- Adds a conversion to a record of one exposure that needs it. Returns whether it did.
local function join_conversion(bucket, user, stored, source, offset, bytes, tag, name, generation, ts)
  if #stored ~= ONE_EXPOSURE then return false end
  local version, stored_tag, tally, exposed, cell, epoch = read('>BBI4i8HI4', stored)
  local spec = version == 4 and stored_tag == EXPOSURE and (specs[tally] or spec_of(tally))
  if not convert(user, stored, spec, exposed, cell, epoch, source, offset, tag, name, generation, ts) then return false end
  call('HSET', bucket, user, stored .. sub(source, offset + 2, offset + bytes))
  return true
end

local function merge_unless_repeated(outcome, bucket, user, stored, text)
  local seen, bought = halves(stored or '')
  if text == stored or text == seen or text == bought then return UNCHANGED[outcome] end
  return merge(outcome, bucket, user, stored, text)
end

local function fold_exposures(operations, with_lookups)
  local size, cursor, added, added_to_swept, at, length = size, cursor, 0, 0, 1, #operations
  local spec, place
  while at <= length do
    local outcome, user, low, text, after = read(OPERATION, operations, at)
    if with_lookups then text = with_assigned_epoch(low, user, text) end
    local tag, tally, ts, cell, epoch = read('>xBI4i8HI4', text)
    if not (spec and spec.tally == tally) then spec, place = spec_of(tally), nil end
    local number = low % size
    local bucket = growing and bucket_of(low) or format(BUCKET_NAME, number)
    local is_first = spec and #text <= INLINE_BYTES and call('HSETNX', bucket, user, text) == 1
    if is_first then
      added = added + 1
      if number < cursor then added_to_swept = added_to_swept + 1 end
    else
      local stored = spec and call('HGET', bucket, user)
      is_first = stored and tag == EXPOSURE and join_exposure(bucket, user, stored, text, spec, ts, cell, epoch)
      if not is_first then outcome = spec and merge_unless_repeated(outcome, bucket, user, stored, text) or UNCHANGED[outcome] end
    end
    if is_first and tag == EXPOSURE then
      if not (place and ts >= place.from and ts < place.to and epoch == place.epoch) then place = place_of(spec, ts, epoch) end
      local users = place.new_users
      users[cell] = (users[cell] or 0) + 1
    elseif is_first then
      count_exposure_with_flags(spec, user, text)
    end
    events[outcome], at = events[outcome] + 1, after
  end
  count_records(added, added_to_swept)
end

-- In a backlog, conversions can run far ahead of their exposures. So once a few users in a row have had no record,
-- the next is stored without a look.
local function fold_conversions(operations)
  local at, length, new_in_a_row = 1, #operations, 0
  while at <= length do
    local outcome, user, low, bytes, tag, id_byte, name, generation, ts, keep =
      read('>Bc8I4I4xBBxxxxxxxI4I4i8I4', operations, at)
    local offset, bucket = at + HEAD_BYTES - 1, bucket_of(low)
    local is_plain = bytes <= LONGEST_CONVERSION and tag <= CONVERSION + VALUE + CURRENCY
    local stored = not (is_plain and new_in_a_row >= A_RUN) and call('HGET', bucket, user)
    if is_plain and not stored and call('HSETNX', bucket, user, sub(operations, offset + 1, offset + bytes)) == 1 then
      new_in_a_row = new_in_a_row + 1
      count_record(low, 1)
      wait(user, id_byte % PAGES, keep)
      book_arrival(name, generation, nil, tag % 2 == VALUE or nil)
    else
      stored, new_in_a_row = stored or is_plain and call('HGET', bucket, user), 0
      if is_plain and join_conversion(bucket, user, stored, operations, offset, bytes, tag, name, generation, ts) then
        book_arrival(name, generation, nil, tag % 2 == VALUE or nil)
      else
        outcome = merge_unless_repeated(outcome, bucket, user, stored, sub(operations, offset + 1, offset + bytes))
      end
    end
    events[outcome], at = events[outcome] + 1, offset + bytes + 1
  end
end

-- For a link of one tally. Returns the outcome to report.
local function add_link(outcome, bucket, user, stored, text)
  if stored == text then return UNCHANGED[outcome] end
  if #stored == ONE_LINK then
    local start, scope, high, low, ts = read('>HI4I4I4i8', text)
    local old_start, old_scope, old_high, old_low, old_ts = read('>HI4I4I4i8', stored)
    if start == old_start and scope == old_scope and high == old_high and low == old_low then
      if ts < old_ts then call('HSET', bucket, user, text) end
      return ts < old_ts and outcome or UNCHANGED[outcome]
    end
  end
  return merge(outcome, bucket, user, stored, text)
end

-- The links of exposures are mostly new and those of conversions mostly known, and each sort comes in runs.
-- So the command that would have settled the last link is tried first.
local function fold_links(operations)
  local size, cursor, added, added_to_swept, at, length = size, cursor, 0, 0, 1, #operations
  local known_in_a_row = 0
  while at <= length do
    local outcome, user, low, text, after = read(OPERATION, operations, at)
    local tag, tally = read('>xBI4', text)
    local number = low % size
    local bucket = growing and bucket_of(low) or format(BUCKET_NAME, number)
    if tag == LINK and (specs[tally] or spec_of(tally)) then
      local stored = known_in_a_row >= A_RUN and call('HGET', bucket, user)
      if not stored and call('HSETNX', bucket, user, text) == 1 then
        added, known_in_a_row = added + 1, 0
        if number < cursor then added_to_swept = added_to_swept + 1 end
      else
        known_in_a_row = known_in_a_row + 1
        outcome = add_link(outcome, bucket, user, stored or call('HGET', bucket, user), text)
      end
    else
      outcome = merge(outcome, bucket, user, call('HGET', bucket, user), text)
    end
    events[outcome], at = events[outcome] + 1, after
  end
  count_records(added, added_to_swept)
end

local SHORTCUTS = {exposures = fold_exposures, lookups = fold_exposures, conversions = fold_conversions, links = fold_links}
