-- A user's part in a tally's aggregates. `sign` is 1 to add it, and -1 to withdraw it.
-- `outcomes` holds (high, low) for each metric, before its cap.
local GAP_STEP, MOST_GAP_STEPS = 15 * 60e6, 64

local function no_outcomes(spec)
  local outcomes = {0, 0}
  for at = 3, 2 * #spec.metrics do outcomes[at] = 0 end
  return outcomes
end

local function within_cap(y, cap) return y > cap and cap or y < -cap and -cap or y end

local function capped(spec, outcomes, index) return within_cap(outcomes[2 * index - 1], spec.metrics[index].cap) end

local function add_outcome(spec, change, y, sign)
  local square, rounding = sign, 0
  if y ~= 1 then square, rounding = exact_product(sign * y, y) end
  change[2] = change[2] + sign
  add_exactly(change, 3, sign * y, 0)
  -- Format 1 added rounded squares, and what is withdrawn must be what was added.
  add_exactly(change, 5, square, spec.began_in_format_1 and 0 or rounding)
end

local function count_outcome(place, first, outcomes, index, sign)
  local spec = place.spec
  local metric, y = spec.metrics[index], capped(spec, outcomes, index)
  local x = metric.per and capped(spec, outcomes, metric.per) or metric.covariate and covariate_of(first, metric.covariate) or 0
  if y == 0 and x == 0 then return end
  local change = cell_at(place, index, first.cell)
  if y ~= 0 then add_outcome(spec, change, y, sign) end
  if x ~= 0 then
    add_exactly(change, 7, sign * x, 0)
    add_exactly(change, 9, exact_product(sign * x, x))
    add_exactly(change, 11, exact_product(sign * x, y))
  end
end

local function add_to_outcome(reducer, outcomes, at, high, low)
  if reducer.combine then outcomes[at] = reducer.combine(outcomes[at], high) else add_exactly(outcomes, at, high, low) end
end

-- Puts what some conversions gave `after` a change in the place of what they gave `before`, if that can be done.
local function exchange_outcomes(spec, outcomes, before, after)
  for index, metric in ipairs(spec.metrics) do
    local at, combine = 2 * index - 1, metric.reducer.combine
    if before and combine and combine(before[at], after[at]) ~= after[at] then return false end
    if before and not combine then add_exactly(outcomes, at, -before[at], -before[at + 1]) end
    add_to_outcome(metric.reducer, outcomes, at, after[at], after[at + 1])
  end
  return true
end

-- Adds a conversion that stands to one metric's outcome, and adds `sign` to the `details` that it concerns.
local function take_conversion(spec, first, outcomes, index, conversion, details, sign)
  local metric, delay = spec.metrics[index], conversion.ts - first.ts
  local counts, reducer = delay >= 0 and delay <= metric.window, metric.reducer
  if index == 1 and details then
    add_to(details, counts and 'counted' or delay < 0 and 'before_exposure' or 'after_window', sign)
    local gap = floor(delay / GAP_STEP)
    if not counts and gap >= -MOST_GAP_STEPS and gap < MOST_GAP_STEPS then add_to(details, 'gap:' .. gap, sign) end
  end
  if not counts then return end
  add_to_outcome(reducer, outcomes, 2 * index - 1, reducer.takes_values and conversion.value or 1, 0)
  if details and reducer.takes_values and conversion.currency and conversion.value ~= 0 then
    add_to(details, 'currency:' .. index - 1 .. ':' .. conversion.currency, sign)
  end
end

local function is_usable(metric, conversion) return conversion.value or not metric.reducer.takes_values end

-- Of conversions with one id, the earliest stands.
local function conversion_precedes(conversion, other)
  if conversion.ts ~= other.ts or not (conversion.value and other.value) then return conversion.ts < other.ts end
  if conversion.value ~= other.value then return conversion.value < other.value end
  return (conversion.currency or '') < (other.currency or '')
end

-- Returns the outcomes of these conversions, which must include every copy of their ids.
local function take_conversions(record, spec, first, conversions, details, sign)
  local outcomes = no_outcomes(spec)
  if conversions == NONE then return outcomes end
  spend(#conversions)
  local goal, standing, valued, claimed, claims = spec.metrics[1], {}, {}, {}, 0
  for _, conversion in ipairs(conversions) do
    if event_of(spec, conversion) and belongs(record, spec, conversion.origin) then
      local id = conversion.id
      if not standing[id] or conversion.ts < standing[id].ts then standing[id] = conversion end
      if conversion.value and (not valued[id] or conversion_precedes(conversion, valued[id])) then valued[id] = conversion end
      if conversion.event == goal.event and is_usable(goal, conversion) then
        local copy = conversion.origin == record.user and id or conversion.origin .. id
        claims, claimed[copy] = claims + (claimed[copy] and 0 or 1), true
      end
    end
  end
  for id, earliest in pairs(standing) do
    for _, index in ipairs(spec.events[earliest.event].metrics) do
      local conversion = earliest
      if spec.metrics[index].reducer.takes_values then conversion = valued[id] end
      if conversion then take_conversion(spec, first, outcomes, index, conversion, details, sign) end
    end
  end
  if details then add_to(details, 'no_exposure', -sign * claims) end
  return outcomes
end

local function keep_outcomes(record, spec, outcomes)
  record.outcomes = record.outcomes or {}
  record.outcomes[spec.tally] = outcomes
end

local function count_outcomes(spec, first, outcomes, two_arms, sign)
  local place = place_of_exposure(spec, first)
  add_users(place, first.cell, sign)
  for index = 1, #spec.metrics do count_outcome(place, first, outcomes, index, sign) end
  if two_arms then add_detail(spec.tally, 'two_arms', sign) end
end

local function count_user(record, spec, sign)
  spend(1 + #record.exposures + #record.links)
  local first, two_arms = first_exposure(record, spec)
  if not first then return end
  local outcomes = take_conversions(record, spec, first, read_page(record), details_of(spec.tally), sign)
  count_outcomes(spec, first, outcomes, two_arms, sign)
  keep_outcomes(record, spec, sign > 0 and outcomes or nil)
end

-- Adds a conversion whose id is new to the user, without a look at their others.
local function count_conversion(spec, first, outcomes, event, conversion)
  local place, changes, metrics = place_of_exposure(spec, first), event.changes, event.metrics
  for at = 1, #changes do count_outcome(place, first, outcomes, changes[at], -1) end
  for at = 1, #metrics do
    local index = metrics[at]
    if is_usable(spec.metrics[index], conversion) then
      take_conversion(spec, first, outcomes, index, conversion, details_of(spec.tally), 1)
      if index == 1 then add_detail(spec.tally, 'no_exposure', -1) end
    end
  end
  for at = 1, #changes do count_outcome(place, first, outcomes, changes[at], 1) end
end
