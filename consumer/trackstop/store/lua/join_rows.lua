#!lua flags=allow-oom
-- Stores a tally's periods, and merges rows of minutes into those of their periods. See periods.py.
-- ARGV: the note for the periods, their text, the numbers in a cell, then (row, target) pairs.
-- Returns 0, and does nothing, if the tally is gone or the text does not continue the stored one.
--include shard
--include specs
--include rows
local note, periods, numbers = ARGV[1], ARGV[2], tonumber(ARGV[3])
local stored = call('HGET', NOTES, note) or ''
local is_gone = call('HSTRLEN', SPECS, sub(note, 1, 4)) == 0 and call('HEXISTS', STAMPS, sub(note, 1, 4)) == 0
if is_gone or sub(periods, 1, #stored) ~= stored then return 0 end
if periods ~= stored then call('HSET', NOTES, note, periods) end
for index = 4, #ARGV, 2 do move_row(ARGV[index], ARGV[index + 1], numbers) end
write_rows()
if #ARGV > 3 then call('HINCRBY', details_key((read('>I4', note))), 'merges', 1) end
return 1
