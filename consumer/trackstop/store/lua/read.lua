#!lua flags=no-writes
-- One consistent view of a tally on this shard.
-- ARGV: the tally, the series of the metrics wanted (four bytes each), then the notes to read.
-- Returns the watermark, the notes, the details, and for each series its rows' names and its rows.
--include shard
--include specs
local series = {}
for at = 1, #ARGV[2], 4 do
  local names = rows_of(sub(ARGV[2], at, at + 3))
  series[#series + 1] = {concat(names), call_in_parts('HMGET', ROWS, names)}
end
local details = call('HGETALL', details_key((read('>I4', ARGV[1]))))
return {watermark(), call('HMGET', NOTES, unpack(ARGV, 3)), details, series}
