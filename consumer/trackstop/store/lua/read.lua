#!lua flags=no-writes
-- One consistent view of a tally on this shard.
-- ARGV: the tally, then the notes to read. Returns the watermark, the notes, the rows' names, the rows.
--include shard
local names = call('ZRANGEBYLEX', INDEX, '[' .. ARGV[1], '(' .. ARGV[1] .. '\255\255\255\255\255')
return {watermark(), call('HMGET', NOTES, unpack(ARGV, 2)), concat(names), call_in_parts('HMGET', ROWS, names)}
