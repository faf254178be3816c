#!lua flags=allow-oom
-- Ends the counting of a tally. An empty spec stays behind, so that a stale consumer cannot revive it.
-- ARGV: the tally and, if its counts are to go too, the notes to drop. Returns 1 if more rows remain.
--include shard
--include specs
local name = ARGV[1]
local tally = read('>I4', name)

local function stop_listening(event)
  local list, others = listeners_of(event), {}
  for at = 1, #list, LISTENER_SIZE do
    if read(LISTENER, list, at) ~= tally then others[#others + 1] = sub(list, at, at + LISTENER_SIZE - 1) end
  end
  if #others > 0 then
    call('HSET', SPECS, listeners_field(event), concat(others))
  else
    call('HDEL', SPECS, listeners_field(event))
  end
end

local spec = spec_of(tally)
if spec then
  stop_listening(EVERY_EVENT)
  for event in pairs(spec.events) do stop_listening(event) end
  call('HSET', details_key(tally), 'metrics', #spec.metrics)
end
call('HSET', SPECS, name, '')
call('HDEL', SPECS, name .. '+')
if not ARGV[2] then return 0 end

call('HDEL', NOTES, unpack(ARGV, 2))
call('HDEL', STAMPS, name)
for index = 1, tonumber(call('HGET', details_key(tally), 'metrics')) or 1 do
  local rows = rows_of(tally_name(series_of(tally, index)), 'LIMIT', 0, 500)
  if #rows > 0 then
    call('HDEL', ROWS, unpack(rows))
    call('ZREM', INDEX, unpack(rows))
    return 1
  end
end
call('UNLINK', details_key(tally), tally_key('activity', name), tally_key('touched', name))
return 0
