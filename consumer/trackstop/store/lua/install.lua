#!lua
-- Tells the shard how to count tallies. One that was retired stays retired.
-- KEYS: the shard's, the writer's. ARGV: the writer's step, then (tally, spec) pairs.
--include shard
--include specs
take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))

local function listen(spec, event, role)
  listeners[event] = listeners_of(event) .. pack(LISTENER, spec.tally, spec.since, role)
end

for index = 2, #ARGV, 2 do
  local name = ARGV[index]
  call('HSETNX', SPECS, name, '2')
  if call('HSTRLEN', SPECS, name) > 0 and call('HSETNX', SPECS, name .. '+', ARGV[index + 1]) == 1 then
    local spec = spec_of((read('>I4', name)))
    local goal = spec.metrics[1]
    listen(spec, EVERY_EVENT, OTHER_METRIC)
    for event in pairs(spec.events) do
      listen(spec, event, event ~= goal.event and OTHER_METRIC or goal.reducer.takes_values and SUMMED_GOAL or GOAL)
    end
    if not spec.began_in_format_1 then call('HSET', details_key(spec.tally), 'format_2', 1) end
  end
end
for event, list in pairs(listeners) do call('HSET', SPECS, listeners_field(event), list) end
return 0
