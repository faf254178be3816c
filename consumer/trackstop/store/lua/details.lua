-- A tally's counters beside its rows: what became of conversions, currencies, and clues. See details.py.
local MOST_DETAILS = 1000

local details = {}

local function details_of(tally)
  details[tally] = details[tally] or {}
  return details[tally]
end

local function add_to(counts, name, change) counts[name] = (counts[name] or 0) + change end
local function add_detail(tally, name, change) add_to(details[tally] or details_of(tally), name, change) end

-- A goal's conversion is first booked under `no_exposure` in every tally that takes it. A user's exposure then
-- claims it from there, so nothing has to visit the tallies that the user is not in.
local function is_goal_of(tally, since, role, conversion)
  local takes_it = conversion.tally == tally or (not conversion.tally and conversion.generation >= since)
  return takes_it and (role == GOAL or (role == SUMMED_GOAL and conversion.value ~= nil))
end

-- `earlier` holds the conversions with the same id that this id has sent before.
local function book_arrivals(conversion, count, earlier)
  local list = listeners_of(conversion.event)
  for at = 1, #list, LISTENER_SIZE do
    local tally, since, role = read(LISTENER, list, at)
    local is_new = is_goal_of(tally, since, role, conversion)
    for index = 1, #earlier do is_new = is_new and not is_goal_of(tally, since, role, earlier[index]) end
    if is_new then add_detail(tally, 'no_exposure', count) end
  end
end

-- Conversions that concern the same tallies are booked together. By event, a chain of such kinds.
local arrivals = {}

local function book_arrival(event, generation, tally, value)
  local kind, valued = arrivals[event], value and 0
  while kind and not (kind.generation == generation and kind.tally == tally and kind.value == valued) do
    kind = kind.other
  end
  if not kind then
    kind = {event = event, generation = generation, tally = tally, value = valued, count = 0, other = arrivals[event]}
    arrivals[event] = kind
  end
  kind.count = kind.count + 1
end

local function write_details()
  for _, kind in pairs(arrivals) do
    while kind do
      book_arrivals(kind, kind.count, NONE)
      kind = kind.other
    end
  end
  for tally, changes in pairs(details) do
    local key = details_key(tally)
    for name, change in pairs(changes) do
      if name == 'two_arms' then
        call('HINCRBY', NOTES, tally_name(tally) .. name, change)
      elseif change ~= 0 and not (sub(name, 1, 9) == 'currency:' and call('HLEN', key) > MOST_DETAILS) then
        call('HINCRBY', key, name, change)
      end
    end
  end
end
