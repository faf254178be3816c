-- What `merge` would do, byte for byte but with less work, for the commonest records. Each returns whether the
-- record changed.
local ONE_EXPOSURE, ONE_LINK = 20, 22 -- the lengths of records whose item has no flags
local LONGEST_CONVERSION = INLINE_BYTES - ONE_EXPOSURE + 1 -- of a record with room for an exposure
local TWO_CONVERSIONS = 59 -- the shortest such record

local function begins_with(text, tag, most_flags)
  local version, first = byte(text, 1, 2)
  return version == 4 and first >= tag and first <= tag + most_flags
end

local function is_one_exposure(text) return #text == ONE_EXPOSURE and begins_with(text, EXPOSURE, 0) end

local function is_one_conversion(text)
  return #text <= LONGEST_CONVERSION and #text < TWO_CONVERSIONS and begins_with(text, CONVERSION, VALUE + CURRENCY)
end

-- Joins a record of one exposure and a record of one conversion, if the exposure needs the conversion.
local function convert(bucket, user, seen, bought)
  local first, conversion = read_exposure(seen, 2, user), read_conversion(bought, 2, user)
  local spec = spec_of(first.tally)
  local event = event_of(spec, conversion)
  if not event or conversion.ts > first.ts + event.window then return nil end
  call('HSET', bucket, user, seen .. conversion.text)
  count_conversion(spec, first, no_outcomes(spec), event, conversion)
  return conversion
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
  return merge(bucket, user, stored, text)
end

local function fold_conversion(low, user, text)
  local bucket = bucket_of(low)
  local stored = call('HGET', bucket, user)
  if not is_one_conversion(text) then return merge(bucket, user, stored, text) end
  local conversion
  if not stored then
    conversion = read_conversion(text, 2, user)
    call('HSET', bucket, user, text)
    count_record(low, 1)
    wait(user, page_number(conversion.id), conversion.keep)
  elseif stored == text then
    return false
  else
    conversion = is_one_exposure(stored) and convert(bucket, user, stored, text)
    if not conversion then return merge(bucket, user, stored, text) end
  end
  book_arrival(conversion.event, conversion.generation, nil, conversion.value)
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
