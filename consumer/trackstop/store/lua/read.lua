#!lua flags=no-writes
-- One consistent view of a tally on this shard.
-- ARGV: the tally, the series of the metrics wanted (four bytes each), the most compacted rows to give of a
-- series, then the notes to read. Compacted rows come first, and if they are more, they are only named.
-- Returns the watermark, the notes, the details, and for each series its rows' names and its rows.
--include shard
--include specs
local BY_SLICE, most, series = 1, tonumber(ARGV[3]), {}
for at = 1, #ARGV[2], 4 do
  local name = sub(ARGV[2], at, at + 3)
  local names, wanted = rows_of(name), nil
  if #names > most and read('>I4', names[most + 1], 5) <= BY_SLICE then
    wanted = call('ZRANGEBYLEX', INDEX, '[' .. name .. pack('>I4', BY_SLICE + 1), '(' .. name .. '\255\255\255\255\255')
  end
  series[#series + 1] = {concat(names), call_in_parts('HMGET', ROWS, wanted or names)}
end
local details = call('HGETALL', details_key((read('>I4', ARGV[1]))))
return {watermark(), call('HMGET', NOTES, unpack(ARGV, 4)), details, series}
