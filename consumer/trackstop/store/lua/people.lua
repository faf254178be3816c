-- Who is who: which of a record's items are its own user's, and which exposure is the first.
-- model/ties.py settles ties in the same way.
local MOST_LINKS_FOLLOWED = 3
local BUSY_IDS = 100 -- as in model/limits.py

local function link_precedes(link, other)
  if link.ts ~= other.ts then return link.ts < other.ts end
  local high, low = read('>I4I4', link.user)
  local other_high, other_low = read('>I4I4', other.user)
  return high < other_high or (high == other_high and low < other_low)
end

local function first_link(record, spec, id)
  local first
  for _, link in ipairs(items_of(record, id).links) do
    if link.origin == id and takes_link(spec, link) and (not first or link_precedes(link, first)) then first = link end
  end
  return first
end

-- Whether what was sent under `id` counts in this record.
local function belongs(record, spec, id)
  for _ = 1, record.links == NONE and not record.index and 0 or MOST_LINKS_FOLLOWED do
    local link = first_link(record, spec, id)
    if not link then break end
    local back = first_link(record, spec, link.user)
    if back and back.user == id and link_precedes(back, link) then break end
    id = link.user
  end
  return id == record.user
end

local function arm_of(spec, exposure) return floor(exposure.cell / spec.segments) end

local function covariate_of(exposure, index)
  return exposure.covariates and read('>d', exposure.covariates, 8 * index - 7) or 0
end

local function tie_rank(spec, exposure)
  return tonumber(sub(redis.sha1hex(spec.name .. ' ' .. exposure.origin .. ' ' .. arm_of(spec, exposure)), 1, 8), 16)
end

local function exposure_precedes(spec, exposure, other)
  if exposure.ts ~= other.ts then return exposure.ts < other.ts end
  if exposure.origin ~= other.origin or arm_of(spec, exposure) ~= arm_of(spec, other) then
    local rank, other_rank = tie_rank(spec, exposure), tie_rank(spec, other)
    if rank ~= other_rank then return rank < other_rank end
  end
  if exposure.epoch ~= other.epoch then return exposure.epoch < other.epoch end
  if exposure.cell ~= other.cell then return exposure.cell < other.cell end
  for index = 1, #(exposure.covariates or other.covariates or '') / 8 do
    local x, other_x = covariate_of(exposure, index), covariate_of(other, index)
    if x ~= other_x then return x < other_x end
  end
  return false
end

-- Returns the user's first exposure, if they have one, and whether they were seen in two arms.
local function first_exposure(record, spec)
  local exposures, first, two_arms = record.exposures, nil, false
  for index = 1, #exposures do
    local exposure = exposures[index]
    if exposure.tally == spec.tally and belongs(record, spec, exposure.origin) then
      two_arms = two_arms or exposure.two_arms or (first and arm_of(spec, first) ~= arm_of(spec, exposure))
      if not first or exposure_precedes(spec, exposure, first) then first = exposure end
    end
  end
  return first, two_arms
end
