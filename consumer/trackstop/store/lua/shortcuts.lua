-- What `merge` would do, byte for byte but with less work, for the commonest records. Each returns whether the
-- record changed.
local ONE_EXPOSURE, ONE_LINK = 20, 22 -- the lengths of records whose item has no flags
local LONGEST_CONVERSION = INLINE_BYTES - ONE_EXPOSURE + 1 -- of a record with room for an exposure
local TWO_CONVERSIONS = 59 -- the shortest such record
local ANY_CONVERSION, VALUE_AT = '>xBc8I4I4i8I4', 31 -- the start of a record of one, and where its value is

local function is_one_conversion(text)
  local version, tag = byte(text, 1, 2)
  return #text <= LONGEST_CONVERSION and #text < TWO_CONVERSIONS
    and version == 4 and tag >= CONVERSION and tag <= CONVERSION + VALUE + CURRENCY
end

local function is_one_exposure(text)
  local version, tag = byte(text, 1, 2)
  return #text == ONE_EXPOSURE and version == 4 and tag == EXPOSURE
end

-- The two records that `convert` joined, if it made this one.
local function halves(stored)
  local seen, bought = sub(stored, 1, ONE_EXPOSURE), RECORD .. sub(stored, ONE_EXPOSURE + 1)
  if #bought > 1 and is_one_exposure(seen) and is_one_conversion(bought) then return seen, bought end
end

-- The delay up to which a conversion counts for all of the event's metrics. -1 if one of them is paired.
local function plain_window(spec, event)
  local window = event.window
  for _, index in ipairs(event.changes) do
    local metric = spec.metrics[index]
    window = (metric.per or metric.covariate) and -1 or min(window, metric.window)
  end
  event.plain_window = window
  return window
end

-- What `count_conversion` does for a user's first conversion, within the plain window and with no currency.
local function count_plainly(spec, place, cell, metrics, value)
  for at = 1, #metrics do
    local index = metrics[at]
    local metric = spec.metrics[index]
    local y = metric.family ~= GAUSSIAN and 1 or value
    if y then
      if y ~= 0 then add_outcome(spec, cell_at(place, index, cell), within_cap(y, metric.cap), 1) end
      if index == 1 then spec.claimed = (spec.claimed or 0) + 1 end
    end
  end
end

-- Joins a record of one exposure and a record of one conversion, if the exposure needs the conversion.
local function convert(bucket, user, seen, bought)
  local tally, exposed, cell, epoch = read('>xxI4i8HI4', seen)
  local tag, _, name, generation, ts = read(ANY_CONVERSION, bought)
  local spec, delay = specs[tally] or spec_of(tally), ts - exposed
  local event = spec and generation >= spec.since and spec.events[name]
  if not event or delay > event.window then return false end
  call('HSET', bucket, user, seen .. sub(bought, 2))
  if tag <= CONVERSION + VALUE and delay >= 0 and delay <= (event.plain_window or plain_window(spec, event)) then
    local value = tag > CONVERSION and read('>d', bought, VALUE_AT)
    count_plainly(spec, place_of(spec, exposed, epoch), cell, event.metrics, value)
  else
    count_conversion(spec, read_exposure(seen, 2, user), no_outcomes(spec), event, (read_conversion(bought, 2, user)))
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

local function fold_exposure(low, user, text)
  local tag, tally, ts, cell, epoch = read('>xBI4i8HI4', text)
  local spec, bucket = specs[tally] or spec_of(tally), bucket_of(low)
  if not spec then return false end
  if #text <= INLINE_BYTES and call('HSETNX', bucket, user, text) == 1 then
    count_record(low, 1)
    if tag == EXPOSURE then
      add_users(place_of(spec, ts, epoch), cell, 1)
    else
      local first = read_exposure(text, 2, user)
      local place, outcomes = place_of_exposure(spec, first), first.covariates and no_outcomes(spec)
      add_users(place, cell, 1)
      for index = 1, outcomes and #spec.metrics or 0 do count_outcome(place, first, outcomes, index, 1) end
    end
    return true
  end
  local stored = call('HGET', bucket, user)
  if stored == text then return false end
  if tag == EXPOSURE and is_one_conversion(stored) and convert(bucket, user, text, stored) then
    add_users(place_of(spec, ts, epoch), cell, 1)
    return true
  end
  return halves(stored) ~= text and merge(bucket, user, stored, text)
end

local function fold_conversion(low, user, text)
  local bucket = bucket_of(low)
  local stored = call('HGET', bucket, user)
  if not is_one_conversion(text) then return merge(bucket, user, stored, text) end
  if stored == text then return false end
  local tag, id, event, generation, _, keep = read(ANY_CONVERSION, text)
  if not stored then
    call('HSET', bucket, user, text)
    count_record(low, 1)
    wait(user, page_number(id), keep)
  elseif not (is_one_exposure(stored) and convert(bucket, user, stored, text)) then
    local _, bought = halves(stored)
    return bought ~= text and merge(bucket, user, stored, text)
  end
  book_arrival(event, generation, nil, band(tag, VALUE) ~= 0 or nil)
  return true
end

-- For a link of one tally, and an anonymous id that has been seen only beside this user.
local function fold_link(low, user, text)
  local bucket = bucket_of(low)
  local tag, tally = read('>xBI4', text)
  if tag ~= LINK or not (specs[tally] or spec_of(tally)) then
    return merge(bucket, user, call('HGET', bucket, user), text)
  end
  if call('HSETNX', bucket, user, text) == 1 then
    count_record(low, 1)
    return true
  end
  local stored = call('HGET', bucket, user)
  if stored == text then return false end
  if #stored == ONE_LINK then
    local start, ts = read('>c14i8', text)
    local stored_start, stored_ts = read('>c14i8', stored)
    if start == stored_start then
      if ts < stored_ts then call('HSET', bucket, user, text) end
      return ts < stored_ts
    end
  end
  return merge(bucket, user, stored, text)
end

local SHORTCUTS = {exposures = fold_exposure, lookups = fold_exposure, conversions = fold_conversion, links = fold_link}
