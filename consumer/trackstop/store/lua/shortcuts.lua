-- What `merge` would do, byte for byte but without parsing, for the commonest users: those with one exposure
-- and at most one conversion. A *visitor* is the anonymous id of such a user, seen only beside the user's id.
local ONE_MEMBER, ONE_CONVERSION, ONE_LINK, VISITOR = 26, 3 + CONVERSION_SIZE, 40, 63 -- lengths of records
local SEEN_ONLY = 256 -- a header and marks
local LINK_START, VISITOR_START = pack('>BHB', LINKED, 0, 1), pack('>BHB', LINKED, 1, MERGED + SHARED)

-- `users` is 1 if the exposure is the new one of the two, and 0 if the conversion is.
local function convert(bucket, user, seen, bought, users)
  local start, seen_at, cell, tally, due, epoch = read('>I4i8Hc4I4I4', seen)
  local flags, scope, generation, ts = read('>I3xxxxxxxxc4I4i8', bought)
  local spec = start == SEEN_ONLY and flags == 0 and spec_of(tally)
  if not spec or spec.family ~= BERNOULLI or ts < seen_at or ts > seen_at + spec.window then return false end
  if not applies(tally, spec, scope, generation) then return false end
  call('HSET', bucket, user, '\0\0\1\1' .. sub(seen, 5) .. sub(bought, 4))
  local change = pending_cell(pack(ROW, tally, due, epoch, floor(seen_at / spec.width)), cell)
  change[1], change[2], change[3], change[5] = change[1] + users, change[2] + 1, change[3] + 1, change[5] + 1
  return true
end

local function fold_any(bucket, user, text) return merge(bucket, user, call('HGET', bucket, user), text) end

local function fold_conversion(bucket, user, text)
  local stored = call('HGET', bucket, user)
  if stored then
    return #stored == ONE_MEMBER and convert(bucket, user, stored, text, 0) or merge(bucket, user, stored, text)
  end
  call('HSET', bucket, user, text)
  wait(user, page_number(sub(text, 4, 4)), (read('>I4', text, ONE_CONVERSION - 3)))
  return true
end

-- Both links name a user, a scope and a generation in their first 16 bytes.
local function store_two_links(bucket, user, visitor, first, second)
  if sub(first, 1, 16) == sub(second, 1, 16) then return false end
  call('HSET', SPILL, user, sub(visitor, 1, ONE_MEMBER) .. '\2' .. first .. second)
  call('HSET', bucket, user, STUB)
  return true
end

local function fold_visitor(bucket, user, text)
  local start, tally = read('c4xxxxxxxxxxc4', text)
  if start ~= VISITOR_START or not spec_of(tally) then return fold_any(bucket, user, text) end
  if call('HSETNX', bucket, user, text) == 1 then return true end
  local stored = call('HGET', bucket, user)
  return stored ~= text and (
    #stored == ONE_LINK and sub(stored, 1, 4) == LINK_START
      and store_two_links(bucket, user, text, sub(stored, 5), sub(text, ONE_MEMBER + 2))
    or merge(bucket, user, stored, text)
  )
end

local function fold_link(bucket, user, text)
  local stored = call('HGET', bucket, user)
  local start, owner, scope, generation, ts, _, keep = read('>c4' .. LINK, text)
  if start == LINK_START and not stored then
    call('HSET', bucket, user, text)
    wait(user, 0, keep)
    return true
  elseif start == LINK_START and #stored == VISITOR then
    local stored_start, seen_at, tally = read('>c4i8xxc4', stored)
    if stored_start == VISITOR_START and seen_at <= ts and applies(tally, spec_of(tally), scope, generation) then
      local joining = pack(LINK, owner, scope, generation, ts, ts, keep)
      if store_two_links(bucket, user, stored, sub(stored, ONE_MEMBER + 2), joining) then return true end
    end
  end
  return merge(bucket, user, stored, text)
end

local SHORTCUTS = {[ONE_CONVERSION] = fold_conversion, [ONE_LINK] = fold_link, [VISITOR] = fold_visitor}
