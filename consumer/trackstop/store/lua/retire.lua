#!lua flags=allow-oom
-- Ends the counting of a tally. An empty spec stays behind, so that a stale consumer cannot revive it.
-- ARGV: the tally and, if its counts are to go too, the notes to drop. Returns 1 if more rows remain.
--include shard
local tally = ARGV[1]
call('HSET', SPECS, tally, '')
if not ARGV[2] then return 0 end
call('HDEL', NOTES, unpack(ARGV, 2))
call('HDEL', STAMPS, tally)
local rows = call('ZRANGEBYLEX', INDEX, '[' .. tally, '(' .. tally .. '\255\255\255\255\255', 'LIMIT', 0, 500)
if #rows == 0 then return 0 end
call('HDEL', ROWS, unpack(rows))
call('ZREM', INDEX, unpack(rows))
return 1
