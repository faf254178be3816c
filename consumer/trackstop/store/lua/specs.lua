-- How each tally is counted, as specs.py describes it. Tallies and event names are 32-bit numbers here.
-- How a user's conversions become one number, by a metric's `family`. Each gives its value if the reducer
-- `takes_values`, or else 1. They are added up, unless it has another way to `combine` them, starting from 0.
local REDUCERS = {
  [0] = {name = 'any', combine = max},
  [1] = {name = 'count'},
  [2] = {name = 'sum', takes_values = true},
}
local EVERY_EVENT = 0 -- the scope of an identify event
local LISTENER, LISTENER_SIZE = '>I4I4B', 9 -- tally, its `since`, the event's role in it
local OTHER_METRIC, GOAL, SUMMED_GOAL = 0, 1, 2

local function tally_name(tally) return pack('>I4', tally) end
local function details_key(tally) return format('%sdetails:%08x', PREFIX, tally) end
local function listeners_field(event) return pack('>c0I4', 'listeners:', event) end

-- For a tally of format 1 that no consumer has installed since the upgrade.
local function spec_of_format_1(tally, stored)
  local family, window, width, cap, segments, event, generation = read('>Bi8i8dHI4I4', stored)
  return {
    tally = tally, name = '', segments = segments, width = width, lateness = 0, generation = generation,
    metrics = {{event = event, family = family, window = window, longest = window, cap = cap}},
    events = {[event] = {window = window, metrics = {1}, changes = {1}}},
  }
end

local specs = {}
-- False for a tally that is finished or deleted.
local function spec_of(tally)
  local spec = specs[tally]
  if spec == nil then
    local name = tally_name(tally)
    local state, stored = unpack(call('HMGET', SPECS, name, name .. '+'))
    spec = false
    if state and state ~= '' then
      spec = stored and cmsgpack.unpack(stored) or spec_of_format_1(tally, state)
      for _, metric in ipairs(spec.metrics) do metric.reducer = REDUCERS[metric.family] end
      spec.began_in_format_1 = #state > 1
      if spec.began_in_format_1 then spec.since = spec.generation end
    end
    specs[tally] = spec
  end
  return spec
end

local listeners = {}
-- The live tallies that have a metric on this event, as LISTENERs.
local function listeners_of(event)
  listeners[event] = listeners[event] or call('HGET', SPECS, listeners_field(event)) or ''
  return listeners[event]
end

-- The spec's entry for the conversion's event, if the tally takes this conversion.
local function event_of(spec, conversion)
  if not spec then return nil end
  if conversion.tally then return conversion.tally == spec.tally and spec.events[conversion.event] end
  return conversion.generation >= spec.since and spec.events[conversion.event]
end

local function takes_link(spec, link)
  if not spec then return false end
  if not link.keep then return link.scope == spec.tally end
  return link.generation >= spec.generation and (link.scope == EVERY_EVENT or spec.events[link.scope] ~= nil)
end
